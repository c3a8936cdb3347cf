package intake

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"net"
	"os"
	"time"
)

const lingerTime = time.Second

// Conn is a counted connection.
type Conn struct {
	net.Conn
	// raw is the TCP connection below Conn, or Conn itself.
	raw      net.Conn
	listener *Listener
	socket   socket
	// spool is nil unless the listener has one.
	spool *spool
}

// Converse calls answer whenever in, which reads from c, has input. It returns once answer reports
// false, or with the error of a read. answer must not wait for input or close c, and no other
// goroutine may read or write meanwhile.
func (c *Conn) Converse(in *bufio.Reader, answer func() bool) error {
	for {
		if _, err := in.Peek(1); err != nil {
			return err
		}
		if !answer() {
			return nil
		}
		if over, err := c.converseDirectly(in, answer); over {
			return err
		}
	}
}

func (c *Conn) Write(p []byte) (int, error) {
	sent := c.socket.sendAtOnce(p, nil)
	if sent == len(p) {
		return sent, nil
	}
	n, err := c.Conn.Write(p[sent:])
	return sent + n, err
}

// TakesFiles reports whether WriteBoth would use a file now.
func (c *Conn) TakesFiles() bool { return c.socket.direct }

// HugePage is the size of the file that is cheapest to send from.
const HugePage = 2 << 20

// FilePart is where a file from [NewFile] has a copy of a body. Sockets may refer to it long after they were given it,
// so it must never be written again.
type FilePart struct {
	File   *os.File
	Offset int64
}

// WriteBoth writes head and then body, which it takes from filed where it can. That may be zero.
func (c *Conn) WriteBoth(head, body []byte, filed FilePart) error {
	var sent int
	if filed.File != nil {
		sent = c.socket.sendFileAtOnce(head, filed, len(body))
	} else {
		sent = c.socket.sendAtOnce(head, body)
	}
	if sent == len(head)+len(body) {
		return nil
	}
	rest := net.Buffers{head[min(sent, len(head)):], body[max(sent-len(head), 0):]}
	if steady, ok := c.Conn.(*steadyConn); ok {
		return steady.writeBuffers(rest)
	}
	_, err := rest.WriteTo(c.Conn)
	return err
}

// Reset closes the connection so that the peer sees a failure, and not the end of the stream.
func (c *Conn) Reset() {
	if tcp, ok := c.raw.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = c.raw.Close()
}

// Close frees the connection's place.
func (c *Conn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
	c.spool.close()
	return c.Conn.Close()
}

// Handshake completes TLS, if the connection speaks it. A read that times out before then would break it for good.
func (c *Conn) Handshake(ctx context.Context, timeout time.Duration) error {
	secure, ok := c.Conn.(*tls.Conn)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return secure.HandshakeContext(ctx)
}

// CloseWrite ends the sending half.
func (c *Conn) CloseWrite() error { return closeWrite(c.Conn) }

// FlushLast calls flush and ends the sending half. On Linux both go in one packet, so a client that
// has its last reply also knows that the connection has ended, and sends nothing more into it.
func (c *Conn) FlushLast(flush func() error) error {
	cork(c.raw, 1)
	defer cork(c.raw, 0)
	if err := flush(); err != nil {
		return err
	}
	return c.CloseWrite()
}

// Refuse sends last words and closes. It reads on for a moment, since closing with input unread
// resets the connection, and the client would never see them.
func (c *Conn) Refuse(words string) {
	_ = c.SetDeadline(time.Now().Add(lingerTime))
	if _, err := io.WriteString(c, words); err == nil && c.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, c)
	}
	_ = c.Close()
}

// Drain ends the sending half, and drops input until the peer closes or pauses. It is for last words that the peer
// will read only once it has sent all the rest.
func (c *Conn) Drain() {
	const longestPause = 5 * lingerTime
	err := closeWrite(c.raw)
	for chunk, end := make([]byte, spoolChunk), time.Now().Add(TransferTimeout); err == nil && time.Now().Before(end); {
		_ = c.raw.SetReadDeadline(time.Now().Add(longestPause)) // the read has the error
		_, err = c.raw.Read(chunk)
	}
}
