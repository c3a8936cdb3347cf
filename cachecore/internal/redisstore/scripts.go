package redisstore

import (
	"embed"

	"github.com/redis/go-redis/v9"
)

//go:embed lua/*.lua
var sources embed.FS

type scripts struct {
	read, acquire, settle, renew, write, readLedger, writeLedger *redis.Script
}

// compile puts a failover.Prelude before each script. Whatever is written is marked with the
// server that it names, and counts only on that server.
func compile(server string) *scripts {
	source := func(name string) string {
		text, err := sources.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err)
		}
		return string(text)
	}
	script := func(name string) *redis.Script { return redis.NewScript(server + source("common") + source(name)) }
	return &scripts{
		read: script("read"), acquire: script("acquire"), settle: script("settle"), renew: script("renew"),
		write: script("write"), readLedger: script("read_ledger"), writeLedger: script("write_ledger"),
	}
}
