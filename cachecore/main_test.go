package cachecore_test

import (
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

// redisAddr is a real server for the examples.
var redisAddr string

func TestMain(m *testing.M) {
	testenv.Main(func(t testenv.T) int {
		redisAddr = testenv.StartRedis(t).Addr
		return m.Run()
	})
}
