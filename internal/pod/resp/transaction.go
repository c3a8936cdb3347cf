package resp

import "slices"

const maxQueued = 10_000

// transaction is the commands between MULTI and EXEC.
type transaction struct {
	queue []queuedCommand
	// doomed is set once a command was refused.
	doomed bool
}

type queuedCommand struct {
	*command
	args [][]byte
}

func (t *transaction) enqueue(cmd *command, args [][]byte) reply {
	switch {
	case cmd.apply == nil && !cmd.keyless:
		t.doomed = true
		return failure("ERR '%s' is refused inside MULTI: it cannot be atomic with the other commands", cmd.name)
	case len(t.queue) == maxQueued:
		t.doomed = true
		return failure("ERR a transaction holds at most %d commands", maxQueued)
	}
	args = slices.Clone(args)
	for i := range args {
		args[i] = owned(args[i])
	}
	t.queue = append(t.queue, queuedCommand{cmd, args})
	return queued
}

func (c *session) multi([][]byte) reply {
	if c.transaction != nil {
		return failure("ERR MULTI calls can not be nested")
	}
	c.transaction = &transaction{}
	return okay
}

func (c *session) discard([][]byte) reply {
	if c.transaction == nil {
		return failure("ERR DISCARD without MULTI")
	}
	c.transaction = nil
	return okay
}

func (c *session) exec([][]byte) reply {
	t := c.transaction
	if c.transaction = nil; t == nil {
		return failure("ERR EXEC without MULTI")
	} else if t.doomed {
		return failure("EXECABORT Transaction discarded because of previous errors.")
	}
	var keys []string
	for _, q := range t.queue {
		keys = append(keys, keysOf(q.command, q.args)...)
	}
	answers := make([]reply, len(t.queue))
	applyAll := func(v *view) reply {
		for i, q := range t.queue {
			if q.apply != nil {
				answers[i] = q.apply(v, q.args)
			}
		}
		return reply{}
	}
	if len(keys) > 0 {
		if _, err := c.atomically(keys, applyAll); err != nil {
			return failureOf("exec", err)
		}
	}
	for i, q := range t.queue {
		if q.keyless {
			answers[i] = q.serve(c, q.args)
		}
	}
	return array(answers...)
}
