package customstore

import (
	"context"
	"sync"
)

// locks has a lock for each key, so that a call that hangs holds up no other key.
type locks struct {
	mu   sync.Mutex
	held map[string]chan struct{}
}

// try takes the lock and returns nil, or returns a channel that is closed when it is free.
func (l *locks) try(key string) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	freed := l.held[key]
	if freed == nil {
		l.held[key] = make(chan struct{})
	}
	return freed
}

func (l *locks) lock(ctx context.Context, key string) error {
	for ctx.Err() == nil {
		freed := l.try(key)
		if freed == nil {
			return nil
		}
		select {
		case <-freed:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

func (l *locks) unlock(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.held[key])
	delete(l.held, key)
}
