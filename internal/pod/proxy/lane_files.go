package proxy

import (
	"math/rand/v2"
	"os"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
)

const (
	// Below this a copy costs less than the second system call. Above, a socket seldom takes it all at once.
	smallestFiled, largestFiled = 48 << 10, 1 << 20
	// A file costs a few hits to make, so only a page that is asked for often should get one.
	fileOneHitIn = 64
	fileIdleTime = time.Minute
	// Files are outside the heap, and this share fits in what the memory limit has above GOMEMLIMIT.
	memoryPerFiledByte = 16
	mostFiledBytes     = 32 << 20
)

// bodyFiles holds copies of the hottest large bodies in files in memory, which the kernel sends
// without copying them again. A Page has one body for good, so no file is ever out of date.
type bodyFiles struct {
	files *otter.Cache[*item.Page, bodyFile]
}

type bodyFile struct {
	*os.File
	size uint32
}

func newBodyFiles(memoryBytes int64) bodyFiles {
	return bodyFiles{otter.Must(&otter.Options[*item.Page, bodyFile]{
		MaximumWeight:    uint64(max(min(memoryBytes/memoryPerFiledByte, mostFiledBytes), 1)),
		Weigher:          func(_ *item.Page, f bodyFile) uint32 { return f.size },
		ExpiryCalculator: otter.ExpiryAccessing[*item.Page, bodyFile](fileIdleTime),
		OnAtomicDeletion: func(e otter.DeletionEvent[*item.Page, bodyFile]) { _ = e.Value.Close() },
	})}
}

// of returns the file of a page's body, or nil. It may be closed at any time.
func (b bodyFiles) of(page *item.Page, body []byte) *os.File {
	if len(body) < smallestFiled || len(body) > largestFiled {
		return nil
	}
	if f, found := b.files.GetIfPresent(page); found || rand.N(fileOneHitIn) != 0 {
		return f.File
	}
	file, err := intake.FileOf(body)
	if err == nil { // without one, the body is copied
		b.files.Set(page, bodyFile{file, uint32(len(body))})
		b.files.CleanUp()
	}
	return file
}

func (b bodyFiles) close() {
	b.files.InvalidateAll()
	b.files.StopAllGoroutines()
}
