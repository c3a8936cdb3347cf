package h1

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestFilesKeepTheirBoundAndTheirBodiesApart(t *testing.T) {
	for memory, mostFiles := range map[int64]int{8 << 20: 1, 64 << 20: 2} {
		synctest.Test(t, func(t *testing.T) {
			files := newBodyFiles(memory)
			defer files.close()
			open := func() int {
				files.mu.Lock()
				defer files.mu.Unlock()
				return len(files.files)
			}
			for i := range 60 {
				id, body := bodyID{page: new(item.Page)}, bytes.Repeat([]byte{byte(i)}, 100_000+i)
				var part intake.FilePart
				for ; part.File == nil; part = files.partOf(id, body) {
					time.Sleep(time.Millisecond)
					synctest.Wait()
				}
				filed := make([]byte, len(body))
				_, err := part.File.ReadAt(filed, part.Offset)
				testenv.OK(t, err)
				testenv.Equal(t, "the copy is the body", bytes.Equal(filed, body), true)
				testenv.Equal(t, "it is within the file", part.Offset+int64(len(body)) <= min(memory/16, intake.HugePage), true)
			}
			testenv.Equal(t, "files", open(), mostFiles)
			time.Sleep(fileLifetime)
			synctest.Wait()
			testenv.Equal(t, "files and bodies after a quiet minute", open()+files.parts.Size(), 0)
		})
	}
}
