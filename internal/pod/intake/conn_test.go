package intake

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

func connected(t *testing.T) (server *Conn, client *net.TCPConn) {
	inner, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.OK(t, err)
	defer func() { _ = inner.Close() }()
	client, _ = testenv.Dial(t, inner.Addr().String()).(*net.TCPConn)
	accepted, err := Limit(inner, 1, nil, "").Accept()
	testenv.OK(t, err)
	t.Cleanup(func() { _ = accepted.Close() })
	server, _ = accepted.(*Conn)
	return server, client
}

// converse hands answer each byte of input, and sends how the conversation ended.
func converse(server *Conn, answer func(b byte) bool) <-chan error {
	ended := make(chan error, 1)
	go func() {
		in := bufio.NewReader(server)
		ended <- server.Converse(in, func() bool {
			b, _ := in.ReadByte()
			return answer(b)
		})
	}()
	return ended
}

func echoing(server *Conn) func(byte) bool {
	return func(b byte) bool {
		_, err := server.Write([]byte{b})
		return err == nil && b != '.'
	}
}

func say(t *testing.T, client net.Conn, text string) {
	t.Helper()
	_, err := io.WriteString(client, text)
	testenv.OK(t, err)
}

func hear(t *testing.T, client net.Conn, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	_, err := io.ReadFull(client, got)
	testenv.OK(t, err)
	testenv.Equal(t, "heard what was sent", bytes.Equal(got, want), true)
}

func TestAConversationMissesNoInput(t *testing.T) {
	server, client := connected(t)
	ended := converse(server, echoing(server))
	// Around the size of the reader's buffer, a full read does or does not leave more.
	for _, size := range []int{1, 1, 4095, 4096, 4097, 8192, 1} {
		say(t, client, strings.Repeat("x", size))
		hear(t, client, bytes.Repeat([]byte("x"), size))
	}
	say(t, client, ".")
	testenv.OK(t, <-ended)
	say(t, client, "and an ordinary read")
	hear(t, server, []byte("and an ordinary read"))
}

func TestAConversationSeesAnEndThatCameWithTheLastInput(t *testing.T) {
	server, client := connected(t)
	answering, resume := make(chan struct{}), make(chan struct{})
	ended := converse(server, func(b byte) bool {
		if b == 'w' {
			close(answering)
			<-resume
		}
		return echoing(server)(b)
	})
	say(t, client, "aw")
	<-answering
	say(t, client, "z")
	testenv.OK(t, client.CloseWrite())
	close(resume)
	hear(t, client, []byte("awz"))
	testenv.Equal(t, "the end", <-ended, io.EOF)
}

func TestAnIdleConversationCanBeEnded(t *testing.T) {
	for want, end := range map[error]func(*Conn) error{
		net.ErrClosed:          (*Conn).Close,
		os.ErrDeadlineExceeded: func(c *Conn) error { return c.SetReadDeadline(time.Now()) },
	} {
		server, client := connected(t)
		ended := converse(server, echoing(server))
		say(t, client, "ab")
		hear(t, client, []byte("ab"))
		testenv.OK(t, end(server))
		if err := <-ended; !errors.Is(err, want) {
			t.Errorf("it ended with %v, want %v", err, want)
		}
	}
}

func TestWhatTheSocketCannotTakeAtOnceFollowsInOrder(t *testing.T) {
	text := make([]byte, 200<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(text)
	for _, headSize := range []int{100, 150 << 10} {
		head, body := text[:headSize], text[headSize:]
		// Where there are no such files, these are nil.
		file, closedFile := filed(body), filed(body)
		_ = closedFile.File.Close()
		for _, write := range []func(*Conn) error{
			func(c *Conn) error { _, err := c.Write(text); return err },
			func(c *Conn) error { return c.WriteBoth(head, body, FilePart{}) },
			func(c *Conn) error { return c.WriteBoth(head, body, file) },
			func(c *Conn) error { return c.WriteBoth(head, body, closedFile) },
		} {
			server, client := connected(t)
			plain, _ := server.Conn.(*net.TCPConn)
			testenv.OK(t, plain.SetWriteBuffer(32<<10))
			converse(server, func(byte) bool { return write(server) == nil })
			say(t, client, "12345")
			hear(t, client, bytes.Repeat(text, 5))
		}
		_ = file.File.Close()
	}
}

// filed returns zero where there are no such files.
func filed(body []byte) FilePart {
	const offset = 1000
	file, _ := NewFile(max(HugePage, offset+len(body)))
	_, _ = file.WriteAt(body, offset)
	return FilePart{file, offset}
}
