package cachecore_test

import (
	"bytes"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

// relay stands between a client and Redis, and mishandles one request that the test picks.
type relay struct {
	addr   string
	mishap atomic.Pointer[mishap]
}

type mishap struct {
	text []byte
	// befall gets the request in the relay's place. The connection is closed afterwards.
	befall func(request []byte, client, server net.Conn, replies <-chan []byte)
}

func newRelay(t *testing.T, target string) *relay {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	ok(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	r := &relay{addr: listener.Addr().String()}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.serve(client, target)
		}
	}()
	return r
}

func (r *relay) serve(client net.Conn, target string) {
	defer func() { _ = client.Close() }()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer func() { _ = server.Close() }()
	var diverted atomic.Bool
	replies := make(chan []byte, 100)
	go func() {
		defer func() { _ = client.Close() }()
		for buffer := make([]byte, 64<<10); ; {
			n, err := server.Read(buffer)
			if err != nil {
				return
			}
			if diverted.Load() {
				replies <- bytes.Clone(buffer[:n])
			} else {
				_, _ = client.Write(buffer[:n])
			}
		}
	}()
	for buffer := make([]byte, 64<<10); ; {
		n, err := client.Read(buffer)
		if err != nil {
			return
		}
		if m := r.mishap.Load(); m != nil && bytes.Contains(buffer[:n], m.text) && r.mishap.CompareAndSwap(m, nil) {
			diverted.Store(true)
			m.befall(buffer[:n], client, server, replies)
			return
		}
		_, _ = server.Write(buffer[:n])
	}
}

// delay holds back the next request with the text. With reset, its sender's connection breaks at
// once. deliver returns when Redis has answered the request.
func (r *relay) delay(t *testing.T, text string, reset bool) (deliver func()) {
	release, answered := make(chan struct{}), make(chan struct{})
	letGo := sync.OnceFunc(func() { close(release) })
	t.Cleanup(letGo)
	r.mishap.Store(&mishap{[]byte(text), func(request []byte, client, server net.Conn, replies <-chan []byte) {
		if reset {
			_ = client.Close()
		}
		go func() { _, _ = io.Copy(io.Discard, client) }()
		<-release
		_, _ = server.Write(request)
		<-replies
		close(answered)
	}})
	return func() {
		t.Helper()
		testenv.Eventually(t, "the request to be caught", r.struck)
		letGo()
		<-answered
	}
}

// loseReply lets Redis run the next request with the text, and then breaks its connection.
func (r *relay) loseReply(text string) {
	r.mishap.Store(&mishap{[]byte(text), func(request []byte, _, server net.Conn, replies <-chan []byte) {
		_, _ = server.Write(request)
		<-replies
	}})
}

func (r *relay) struck() bool { return r.mishap.Load() == nil }
