package library

import (
	"errors"
	"net/rpc"
	"sync"
	"time"
)

// callTimeout turns a replica that hangs into an error.
const callTimeout = time.Minute

// Client calls one replica, and dials again after it has restarted. An error of the cache's is an rpc.ServerError.
type Client struct {
	addr string

	mu   sync.Mutex
	conn *rpc.Client
}

// NewClient dials at the first call.
func NewClient(addr string) *Client { return &Client{addr: addr} }

// Do returns a value for each key, or "" for one that was not found, if the method has results.
func (c *Client) Do(call Call) ([]string, error) { return invoke[[]string](c, "Replica.Do", call) }

// Health returns the replica's.
func (c *Client) Health() (Health, error) { return invoke[Health](c, "Replica.Health", Call{}) }

// Close drops the connection.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn != nil {
		_ = c.conn.Close()
	}
}

func invoke[R []string | Health](c *Client, procedure string, call Call) (none R, _ error) {
	conn, err := c.connect()
	if err != nil {
		return none, err
	}
	reply := new(R)
	select {
	case done := <-conn.Go(procedure, call, reply, make(chan *rpc.Call, 1)).Done:
		err = done.Error
	case <-time.After(callTimeout):
		return none, errors.New("the replica did not answer")
	}
	if _, answered := errors.AsType[rpc.ServerError](err); err != nil && !answered {
		c.forget(conn)
	}
	return *reply, err
}

func (c *Client) connect() (_ *rpc.Client, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil {
		c.conn, err = rpc.Dial("tcp", c.addr)
	}
	return c.conn, err
}

func (c *Client) forget(broken *rpc.Client) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == broken {
		_ = broken.Close()
		c.conn = nil
	}
}
