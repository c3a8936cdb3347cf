package upstream

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/cachecore"
)

// anyKey is matched only by a pattern that is meant for every key.
var anyKey = rand.Text()

// rights is what Redis has said of a login. The pod never reads an ACL's rules: it asks, or compares their text.
type rights struct {
	// questions are commands, and answers has a 1 for each that the login may run.
	questions [][]string
	answers   string
	// byScript is set if Redis has redis.acl_check_cmd, and hasRules if it shows the login's rules.
	byScript, hasRules bool
	// rules is their text, and found that and the answers.
	rules, found string
}

// need is commands by which a pod hears of changes and of lifetimes, and the ACL patterns that they take.
type need struct {
	patterns string
	commands [][]string
}

func channelNeeds(channel string, kind Kind) []need {
	publish, subscribe := "PUBLISH", "SUBSCRIBE"
	if kind != Single {
		publish, subscribe = "SPUBLISH", "SSUBSCRIBE"
	}
	key, inbox := cachecore.ChannelOptions{Name: channel}.MembersKey(), channel+"#inbox"+anyKey
	return []need{
		{"", [][]string{{"EVAL", "0", "0"}, {"EVALSHA", "0", "0"}}},
		{"~" + channel + "*", [][]string{
			{"ZADD", key, "0", "0"}, {"ZREM", key, "0"}, {"ZREMRANGEBYSCORE", key, "0", "0"}, {"ZRANGE", key, "0", "0"},
			{"ZCARD", key}, {"PEXPIRE", key, "0"}, {"PTTL", key},
		}},
		{"&" + channel + "*", [][]string{
			{publish, channel, "0"}, {publish, inbox, "0"}, {subscribe, channel}, {subscribe, inbox},
		}},
	}
}

// readsOf has a read for each type. A login that may run none of them has no right to hear of the key.
func readsOf(key string) [][]string {
	return [][]string{
		{"get", key}, {"hgetall", key}, {"hget", key, key}, {"smembers", key},
		{"lindex", key, key}, {"zscore", key, key}, {"xrange", key, key, key},
	}
}

func isHarmful(cmd *Command) bool { return cmd.Refusal != "" && cmd.scriptable && cmd.dangerous }

func readRights(l *Link, who login, commands Commands, channel string, kind Kind) (r rights, err error) {
	for _, need := range channelNeeds(channel, kind) {
		r.questions = append(r.questions, need.commands...)
	}
	r.questions = append(r.questions, readsOf(anyKey)...)
	r.questions = append(r.questions, []string{"CLIENT", "TRACKING", "OFF"}, []string{"INFO"},
		[]string{"TOUCH", channel + "#"})
	// These are asked only where a denial is not logged.
	others := [][]string{
		{"ACL", "GETUSER", who.name()}, {"ACL", "USERS"}, {"CLIENT", "INFO"}, {"COMMAND"},
	}
	for db := range lastDB + 1 {
		others = append(others, []string{"SELECT", strconv.Itoa(db)})
	}
	for _, cmd := range commands.all() {
		if cmd.Keepable {
			r.questions = append(r.questions, cmd.example(anyKey))
		} else if isHarmful(cmd) {
			others = append(others, cmd.example("0"))
		}
	}
	answers, err := askByScript(l, [][]string{{"EVAL", "0", "0"}})
	if err != nil && !isRefusal(err) {
		return r, err
	}
	if r.byScript, r.hasRules = answers == "1", true; r.byScript {
		r.questions = append(r.questions, others...)
	}
	return r.reread(l, who)
}

// reread asks the same questions again.
func (r rights) reread(l *Link, who login) (_ rights, err error) {
	if r.answers, err = r.ask(l, r.questions); isRefusal(err) {
		r.answers, err = strings.Repeat("0", len(r.questions)), nil
	}
	if err != nil {
		return r, err
	}
	if r.hasRules && !r.denies("ACL", "GETUSER", who.name()) {
		r.rules, err = readRules(l, who)
	}
	r.found, r.hasRules = r.answers+r.rules, r.rules != ""
	return r, err
}

// readRules returns "" where Redis does not show them.
func readRules(l *Link, who login) (rules string, err error) {
	user, err := l.Do("ACL", "GETUSER", who.name())
	if isRefusal(err) {
		return "", nil
	}
	var text strings.Builder
	for pair := range slices.Chunk(user.Items, 2) {
		if name := string(pair[0].Text); name != "passwords" && name != "flags" {
			fmt.Fprint(&text, pair)
		}
	}
	return text.String(), err
}

// denies is false of a command that was not asked about.
func (r rights) denies(command ...string) bool {
	i := slices.IndexFunc(r.questions, func(asked []string) bool { return slices.Equal(asked, command) })
	return i >= 0 && r.answers[i] != '1'
}

func (r rights) ask(l *Link, questions [][]string) (answers string, err error) {
	if r.byScript {
		answers, err = askByScript(l, questions)
	} else {
		answers, err = askByQueueing(l, questions)
	}
	if err == nil && len(answers) != len(questions) {
		err = fmt.Errorf("%d answers came to %d questions about rights", len(answers), len(questions))
	}
	return answers, err
}

// mayRun takes commands, each as a count of words and the words.
const mayRun = `
local answers, i = {}, 1
while ARGV[i] do
  local known, allowed = pcall(redis.acl_check_cmd, unpack(ARGV, i + 1, i + ARGV[i]))
  answers[#answers + 1] = known and allowed and '1' or '0'
  i = i + 1 + ARGV[i]
end
return table.concat(answers)`

func askByScript(l *Link, questions [][]string) (string, error) {
	call := []string{"EVAL", mayRun, "0"}
	for _, words := range questions {
		call = append(append(call, strconv.Itoa(len(words))), words...)
	}
	reply, err := l.Do(call...)
	return string(reply.Text), err
}

// askByQueueing runs nothing: Redis checks a command as it joins a transaction, which is then discarded.
func askByQueueing(l *Link, questions [][]string) (string, error) {
	if _, err := l.Do("MULTI"); err != nil {
		return "", err
	}
	for _, words := range questions {
		l.SendWords(words...)
	}
	l.Flush()
	answers := make([]byte, len(questions))
	for i := range answers {
		reply, err := l.Receive()
		if err != nil {
			return "", err
		}
		// Redis looks at the rights before it finds that it is full or busy.
		answers[i] = '1'
		if isRefusal(reply.Err()) {
			answers[i] = '0'
		}
	}
	if _, err := l.Do("DISCARD"); err != nil {
		l.Break()
		return "", err
	}
	return string(answers), nil
}

// Readable returns those of the keys that the login may read.
func (s *Server) Readable(ctx context.Context, keys []string) (readable []string, err error) {
	const keysAtOnce = 128
	l, err := s.Borrow(ctx, State{Protocol: 2})
	if err != nil {
		return nil, err
	}
	defer l.Release()
	for part := range slices.Chunk(keys, keysAtOnce) {
		var questions [][]string
		for _, key := range part {
			questions = append(questions, readsOf(key)...)
		}
		answers, err := s.Known().rights.ask(l, questions)
		if err != nil {
			return nil, err
		}
		each := len(answers) / len(part)
		for i, key := range part {
			if strings.Contains(answers[i*each:(i+1)*each], "1") {
				readable = append(readable, key)
			}
		}
	}
	return readable, nil
}
