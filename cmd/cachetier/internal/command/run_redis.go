package command

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/cmd/cachetier/internal/child"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

const redisStartTimeout = 10 * time.Second

// replaceManagedRedis points every managed server of the plan at --redis, or at a child.
// The replica still dials it as a pod would dial the managed one.
func (r *runner) replaceManagedRedis(ctx context.Context) (stop func(), err error) {
	p, address, stop := r.config.Plan, r.redis, func() {}
	var login credentials.Login
	levels := p.LevelServers()
	if i := slices.IndexFunc(levels, func(s plan.Server) bool { return s.Managed != nil }); address == "" && i >= 0 {
		login.Password = rand.Text()
		if address, stop, err = startRedis(ctx, levels[i].Managed, login.Password); err != nil {
			return nil, err
		}
		r.config.Log.Info("started a redis-server", "address", address)
	}
	if address == "" && p.Channel != nil && p.Channel.Server.Managed != nil {
		p.Channel = nil // with no Redis to meet on, there are no other replicas
	}
	const standIn = "stand-in"
	r.config.Credentials.Redis[standIn] = login
	replace := func(s *plan.Server) {
		if s.Managed != nil {
			s.ID, s.Data, s.Addresses, s.TLS = standIn, standIn, []string{address}, nil
			s.Mode = v1alpha1.Standalone
			if s.HasMembers() {
				s.Members = s.Addresses
			}
		}
	}
	for _, level := range p.Levels {
		if level.Redis != nil {
			replace(&level.Redis.Server)
		}
	}
	if p.Channel != nil {
		replace(&p.Channel.Server)
	}
	return stop, nil
}

func startRedis(ctx context.Context, managed *plan.Managed, password string) (address string, stop func(), err error) {
	probe, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	address, port := probe.Addr().String(), probe.Addr().(*net.TCPAddr).Port
	if err := probe.Close(); err != nil {
		return "", nil, err
	}
	// An empty folder, so that no dump.rdb is loaded. The configuration comes on stdin, so that ps shows no password.
	dir, err := os.MkdirTemp("", "cachetier-redis")
	if err != nil {
		return "", nil, err
	}
	server := exec.Command("redis-server", append([]string{"-"}, managed.Arguments()...)...)
	server.Stdin = strings.NewReader(fmt.Sprintf("bind 127.0.0.1\nport %d\nrequirepass %s\nloglevel warning\n%s",
		port, password, managed.Settings()))
	var output strings.Builder
	server.Dir, server.Stdout, server.Stderr, server.SysProcAttr = dir, &output, &output, child.Attributes()
	if err := server.Start(); err != nil {
		err = fmt.Errorf("this tier has a Redis level: install redis-server, or pass --redis HOST:PORT: %w", err)
		return "", nil, errors.Join(err, os.Remove(dir))
	}
	stop = func() {
		_, _, _ = server.Process.Kill(), server.Wait(), os.RemoveAll(dir)
	}
	deadline := time.Now().Add(redisStartTimeout)
	for ; ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if conn, err := net.Dial("tcp", address); err == nil {
			_ = conn.Close()
			return address, stop, nil
		}
	}
	stop()
	return "", nil, fmt.Errorf("redis-server did not start: %s", &output)
}
