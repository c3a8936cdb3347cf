package native

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// rewriterOf returns what keeps the server's secrets and the channel's names out of a reply, or nil.
func (f *forwarder) rewriterOf(identity *upstream.Identity, cmd *upstream.Command) func(wire.Reply) wire.Reply {
	isOwn := func(key wire.Reply) bool { return isOwnKey(f.keyspace.OwnPrefix, key) }
	switch {
	case cmd.Name == "config|get":
		return withoutSecrets
	case cmd.Name == "info":
		return f.withClientsTracking
	case cmd.Name == "module|list":
		return withoutArguments
	case cmd.Name == "pubsub|channels" || cmd.Name == "pubsub|shardchannels":
		return without(func(name wire.Reply) bool { return isOwnChannel(f.keyspace.OwnPrefix, name) })
	case cmd.Name == "script|load" && identity.Guard != nil:
		return func(r wire.Reply) wire.Reply {
			r.Text = f.keyspace.Scripts.Original(r.Text)
			return r
		}
	case f.DB != identity.ChannelDB:
		return nil
	case cmd.Name == "keys":
		return without(isOwn)
	case cmd.Name == "scan":
		return func(r wire.Reply) wire.Reply {
			if len(r.Items) == 2 {
				r.Items[1] = without(isOwn)(r.Items[1])
			}
			return r
		}
	case cmd.Name == "dbsize":
		f.link.SendWords(append([]string{"EXISTS"}, f.keyspace.OwnKeys...)...) // after a flush they are not there
		return func(size wire.Reply) wire.Reply {
			if exists, err := f.link.Receive(); err == nil {
				size.Number = max(size.Number-exists.Number, 0)
			}
			return size
		}
	default:
		return nil
	}
}

func without(unwanted func(wire.Reply) bool) func(wire.Reply) wire.Reply {
	return func(list wire.Reply) wire.Reply {
		list.Items = slices.DeleteFunc(list.Items, unwanted)
		return list
	}
}

func isOwnKey(ownPrefix string, key wire.Reply) bool {
	return strings.HasPrefix(string(key.Text), ownPrefix+"#")
}

func isOwnChannel(ownPrefix string, name wire.Reply) bool {
	return strings.HasPrefix(string(name.Text), ownPrefix) || string(name.Text) == invalidationChannel
}

// withoutSecrets goes by parts of names, so that it covers settings that a later server or a module adds.
func withoutSecrets(settings wire.Reply) wire.Reply {
	var public []wire.Reply
	for pair := range slices.Chunk(settings.Items, 2) {
		name := strings.ToLower(string(pair[0].Text))
		hints := func(part string) bool { return strings.Contains(name, part) }
		if !slices.ContainsFunc([]string{"pass", "auth", "user", "secret", "token", "credential"}, hints) {
			public = append(public, pair...)
		}
	}
	settings.Items = public
	return settings
}

// withoutArguments leaves out those that modules were loaded with, which may be secrets.
func withoutArguments(modules wire.Reply) wire.Reply {
	for _, module := range modules.Items {
		for pair := range slices.Chunk(module.Items, 2) {
			if len(pair) == 2 && string(pair[0].Text) == "args" {
				pair[1].Items = nil
			}
		}
	}
	return modules
}

var trackingField = regexp.MustCompile(`(?m)^tracking_\w+:\d+`)

// withClientsTracking makes INFO count the tracking of this pod's clients, in place of the pods' own.
func (f *forwarder) withClientsTracking(info wire.Reply) wire.Reply {
	figures := f.keyspace.Tracking.Figures()
	info.Text = trackingField.ReplaceAllFunc(info.Text, func(field []byte) []byte {
		name, _, _ := strings.Cut(string(field), ":")
		if figure, known := figures[name]; known {
			return fmt.Appendf(nil, "%s:%d", name, figure)
		}
		return field
	})
	return info
}
