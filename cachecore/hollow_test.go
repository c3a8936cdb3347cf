package cachecore_test

import (
	"bytes"
	"context"
	"log"
	"os"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

type account struct {
	Name    string
	balance int
}

var wholeAccount = account{"ann", 7}

func loadAccount(context.Context, string, *cachecore.Load[account]) (account, error) {
	return wholeAccount, nil
}

func TestNoProcessGetsAValueWithoutItsUnexportedFields(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	for _, inHub := range []bool{false, true} {
		var heard reports
		for range 2 {
			view := openView(t, inHub, cachecore.Options[account]{Store: twoLevels(client), OnError: heard.add})
			equal(t, "loaded", must(view.GetSet(ctx, "k", loadAccount, 0)), wholeAccount)
			err := view.Set(ctx, "k", wholeAccount, 0)
			is(t, err, cachecore.ErrEncode)
			equal(t, err.Error(), strings.Contains(err.Error(), "field balance of cachecore_test.account"), true)
			ok(t, view.Set(ctx, "nothing to lose", account{Name: "bob"}, 0))
		}
		equal(t, "reports", heard.count(cachecore.ErrEncode), 2)
	}
}

func TestMemoryAloneKeepsUnexportedFieldsAndSendsNoHollowCopy(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	for _, channel := range []cachecore.ChannelOptions{{}, channelOn(client)} {
		o := cachecore.Options[account]{Channel: channel, OnError: func(error) {}}
		writer, other := open(t, o), open(t, o)
		ok(t, writer.Set(ctx, "k", wholeAccount, 0))
		equal(t, "the writer's", must(writer.Lookup(ctx, "k")).Value, wholeAccount)
		_, err := other.Lookup(ctx, "k")
		is(t, err, cachecore.ErrNotFound)
	}
}

func TestWithoutOnErrorTheFirstHollowValueIsLogged(t *testing.T) {
	view := openView(t, false, cachecore.Options[account]{Store: shared(testenv.StartRedis(t).Client(t))})
	var logged bytes.Buffer
	log.SetOutput(&logged)
	defer log.SetOutput(os.Stderr)
	for range 3 {
		must(view.GetSet(ctx, "k", loadAccount, 0))
	}
	equal(t, "lines", strings.Count(logged.String(), "field balance"), 1)
}
