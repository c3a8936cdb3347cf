// Command library-replica is an application with one cache, whose methods a test calls. See package library.
package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"log"
	"net"
	"net/rpc"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/internal/library"
)

func main() {
	logging.Disable()
	log.Fatal(serve(os.Args[len(os.Args)-1]))
}

func serve(argument string) error {
	var config library.Config
	if err := json.Unmarshal([]byte(argument), &config); err != nil {
		return err
	}
	cache, err := cachecore.New(optionsFor(config))
	if err != nil {
		return err
	}
	if err := rpc.RegisterName("Replica", replica{cache, newOrigin(config.Origin)}); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", config.Addr)
	if err != nil {
		return err
	}
	rpc.Accept(listener)
	return errors.New("the listener has failed")
}

func optionsFor(config library.Config) cachecore.Options[string] {
	client := redis.NewClient(&redis.Options{Addr: config.Redis, ContextTimeoutEnabled: true})
	store := cachecore.Memory(cachecore.MemoryOptions{MaxBytes: 128 << 20})
	if !config.MemoryOnly {
		store = cachecore.Composite(store, cachecore.Redis(client, cachecore.RedisOptions{Prefix: config.Prefix}))
	}
	return cachecore.Options[string]{
		Store: store,
		Herd:  cachecore.HerdOptions{LeaseTTL: 2 * time.Second, NegativeTTL: config.NegativeTTL},
		Channel: cachecore.ChannelOptions{
			Client: client, Name: config.Prefix + "#channel",
			MaxStaleness: cmp.Or(config.MaxStaleness, cachecore.NoStaleness),
		},
		OnError: func(err error) { log.Print(err) },
	}
}
