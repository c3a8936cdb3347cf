package h1

import (
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
)

const (
	// Below this a copy costs less than the second system call. Above, a socket seldom takes it all at once.
	smallestFiled, largestFiled = 48 << 10, 1 << 20
	// To file a body costs a few hits, so only a page that is asked for often should get there.
	fileOneHitIn = 64
	// A file is replaced only after a pause. That bounds the work where the hot bodies do not all fit, and the memory
	// of closed files, which lasts until the slowest socket has sent its part.
	replaceAfter, fileLifetime = time.Second, time.Minute
	// Files are outside the heap, and this share fits in what the memory limit has above GOMEMLIMIT.
	memoryPerFiledByte = 16
	mostFiledBytes     = 32 << 20
)

// bodyID names a page's own body, or one of its encodings. A Page has those for good, so no copy is ever out of date.
type bodyID struct {
	page     *item.Page
	encoding *item.Encoding
}

// bodyFiles has copies of hot, large bodies in files in memory, which the kernel sends without copying them again.
// Bodies are added to the newest file. The oldest goes as a whole, and its bodies come back if they are still hot.
type bodyFiles struct {
	fileSize, mostFiles int
	parts               *xsync.Map[bodyID, intake.FilePart]

	// A hit never waits for mu.
	mu              sync.Mutex
	files           []*bodyFile
	growing, closed bool
}

type bodyFile struct {
	*os.File
	used   int
	bodies []bodyID
	expiry *time.Timer
}

func newBodyFiles(memoryBytes int64) *bodyFiles {
	room := int(min(memoryBytes/memoryPerFiledByte, mostFiledBytes))
	return &bodyFiles{
		fileSize: min(room, intake.HugePage), mostFiles: max(room/intake.HugePage, 1),
		parts: xsync.NewMap[bodyID, intake.FilePart](),
	}
}

// partOf returns the copy of a body, or zero. Its file may be closed at any time.
func (b *bodyFiles) partOf(id bodyID, body []byte) (part intake.FilePart) {
	if len(body) < smallestFiled || len(body) > min(largestFiled, b.fileSize) {
		return part
	}
	part, found := b.parts.Load(id)
	if !found && rand.N(fileOneHitIn) == 0 && b.mu.TryLock() {
		defer b.mu.Unlock()
		b.add(id, body)
	}
	return part
}

func (b *bodyFiles) add(id bodyID, body []byte) {
	if len(b.files) == 0 || b.files[len(b.files)-1].used+len(body) > b.fileSize {
		b.growSoon()
		return
	}
	file := b.files[len(b.files)-1]
	if _, err := file.WriteAt(body, int64(file.used)); err == nil { // without a part, the body is copied
		b.parts.Store(id, intake.FilePart{File: file.File, Offset: int64(file.used)})
		file.used, file.bodies = file.used+len(body), append(file.bodies, id)
	}
}

func (b *bodyFiles) growSoon() {
	if b.growing {
		return
	}
	b.growing = true
	if len(b.files) < b.mostFiles {
		go b.grow() // the kernel may take milliseconds to find a huge page
	} else {
		time.AfterFunc(replaceAfter, b.grow)
	}
}

func (b *bodyFiles) grow() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return
	}
	if len(b.files) == b.mostFiles {
		b.drop(b.files[0])
	}
	opened, err := intake.NewFile(b.fileSize)
	if err != nil {
		time.AfterFunc(fileLifetime, b.grow)
		return
	}
	b.growing = false
	file := &bodyFile{File: opened}
	file.expiry = time.AfterFunc(fileLifetime, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.drop(file)
	})
	b.files = append(b.files, file)
}

// drop may be repeated.
func (b *bodyFiles) drop(file *bodyFile) {
	for _, id := range file.bodies {
		b.parts.Delete(id)
	}
	file.expiry.Stop()
	_ = file.Close()
	b.files = slices.DeleteFunc(b.files, func(f *bodyFile) bool { return f == file })
}

func (b *bodyFiles) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	for len(b.files) > 0 {
		b.drop(b.files[0])
	}
}
