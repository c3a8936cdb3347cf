package h1

import (
	"bufio"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestAWatchLosesNoInputAndSeesOnlyARealEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		in, ended := bufio.NewReader(near), make(chan struct{}, 1)
		watch := &inputWatch{conn: near, in: in, ended: func(stopped <-chan struct{}) {
			<-stopped
			ended <- struct{}{}
		}}
		during := func(request func()) bool {
			testenv.OK(t, near.SetReadDeadline(time.Now().Add(IdleTimeout)))
			watch.start()
			request()
			synctest.Wait()
			return watch.stop()
		}
		testenv.Equal(t, "a quick request is watched", during(func() {}), false)
		testenv.Equal(t, "a slow request is watched", during(func() { time.Sleep(time.Second) }), true)
		during(func() { _, _ = io.WriteString(far, "next") })
		testenv.Equal(t, "ends seen", len(ended), 0)

		during(func() {
			time.Sleep(2 * IdleTimeout)
			testenv.OK(t, far.Close())
		})
		testenv.Equal(t, "ends seen", len(ended), 1)
		kept, _ := in.Peek(in.Buffered())
		testenv.Equal(t, "the input", string(kept), "next")
	})
}
