package redisstore

import (
	"embed"
	"fmt"

	"github.com/cachetier/cachetier/cachecore/internal/server"
)

//go:embed lua/*.lua
var sources embed.FS

type scripts struct {
	read, acquire, settle, renew, write, readLedger, writeLedger *server.Script
}

// compile puts the server's mark before each script. Whatever is written carries it, and counts only
// on that server. Where the user asked for the mark, an entry from before that does not count either.
func compile(servers *server.Servers, askedForMark bool) *scripts {
	source := func(name string) string {
		text, err := sources.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err)
		}
		return string(text)
	}
	common := servers.Mark(askedForMark) + fmt.Sprintln("local needsMark =", askedForMark) + source("common")
	script := func(name string) *server.Script { return server.NewScript(common + source(name)) }
	return &scripts{
		read: script("read"), acquire: script("acquire"), settle: script("settle"), renew: script("renew"),
		readLedger: script("read_ledger"), writeLedger: script("write_ledger"),
		write: server.NewScript(server.RefuseLate + common + source("write")),
	}
}
