package hollow_test

import (
	"encoding/json"
	"errors"
	"math/big"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/cachetier/cachetier/cachecore/internal/hollow"
)

type (
	secretive struct {
		Name   string
		secret int
	}
	open  struct{ Name string }
	count int
	tree  struct {
		Children []*tree
		Leaf     *secretive
	}
	// cents encodes and decodes itself, and writeOnly only encodes.
	cents     struct{ amount int }
	writeOnly struct{ amount int }
	// derived works its unexported field out as it is decoded.
	derived struct {
		Name  string
		upper string
	}
	stamped struct {
		time.Time
		Note string
	}
	ownStamped struct {
		time.Time
		note string
	}
)

func (c cents) MarshalJSON() ([]byte, error)     { return json.Marshal(c.amount) }
func (c *cents) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &c.amount) }
func (w writeOnly) MarshalJSON() ([]byte, error) {
	return json.Marshal(map[string]int{"amount": w.amount})
}

func (d *derived) UnmarshalJSON(data []byte) error {
	var plain open
	err := json.Unmarshal(data, &plain)
	d.Name, d.upper = plain.Name, strings.ToUpper(plain.Name)
	return err
}

func (o ownStamped) MarshalJSON() ([]byte, error) { return json.Marshal([]any{o.Time, o.note}) }
func (o *ownStamped) UnmarshalJSON(data []byte) error {
	return json.Unmarshal(data, &[]any{&o.Time, &o.note})
}

func TestWhatJSONLeavesOutIsNamed(t *testing.T) {
	set, now := secretive{"a", 1}, time.Now()
	sized := durationpb.New(time.Second)
	proto.Size(sized) // sets the message's bookkeeping
	type locked struct {
		sync.Mutex
		once sync.Once
		Name string
	}
	used := &locked{}
	used.Lock()
	used.once.Do(func() {})
	type of[T any] struct{ Field T }

	for name, c := range map[string]struct {
		err   error
		field string
	}{
		"set":                     {hollow.Check(set), "secret"},
		"not set":                 {hollow.Check(secretive{Name: "a"}), ""},
		"behind a pointer":        {hollow.Check(&set), "secret"},
		"a nil pointer":           {hollow.Check[*secretive](nil), ""},
		"nested":                  {hollow.Check(of[of[secretive]]{of[secretive]{set}}), "secret"},
		"in a slice":              {hollow.Check([]secretive{{}, set}), "secret"},
		"in an array":             {hollow.Check([2]secretive{{}, set}), "secret"},
		"in a map":                {hollow.Check(map[int]secretive{1: set}), "secret"},
		"in a recursive type":     {hollow.Check(tree{Children: []*tree{nil, {Leaf: &set}}}), "secret"},
		"embedded":                {hollow.Check(struct{ secretive }{set}), "secret"},
		"embedded, all exported":  {hollow.Check(struct{ open }{open{"a"}}), ""},
		"embedded, and no struct": {hollow.Check(struct{ count }{1}), "count"},
		"in an interface":         {hollow.Check(of[any]{set}), "secret"},
		"an error":                {hollow.Check(of[error]{errors.New("a")}), "s"},
		"a nil interface":         {hollow.Check[any](nil), ""},
		"decoded JSON":            {hollow.Check(map[string]any{"a": []any{1, "b", nil, now}}), ""},
		"an empty slice":          {hollow.Check(struct{ rows []int }{[]int{}}), ""},
		"a time":                  {hollow.Check(of[time.Time]{now}), ""},
		"a time by pointer":       {hollow.Check(of[*time.Time]{&now}), ""},
		"an address":              {hollow.Check(netip.IPv6Loopback()), ""},
		"its own marshalers":      {hollow.Check(of[cents]{cents{1}}), ""},
		"only a marshaler":        {hollow.Check(writeOnly{1}), "amount"},
		"only an unmarshaler":     {hollow.Check(derived{"a", "A"}), ""},
		"a promoted marshaler":    {hollow.Check(stamped{now, "a"}), "Note"},
		"nothing beside that":     {hollow.Check(stamped{Time: now}), ""},
		"an overridden marshaler": {hollow.Check(ownStamped{now, "a"}), ""},
		"a pointer's marshaler":   {hollow.Check(of[big.Int]{*big.NewInt(1)}), "abs"},
		"the same, addressable":   {hollow.Check(&of[big.Int]{*big.NewInt(1)}), ""},
		"a URL's password":        {hollow.Check(url.URL{User: url.User("a")}), "username"},
		"locks":                   {hollow.Check(used), ""},
		"a protobuf message":      {hollow.Check(sized), ""},
		"tagged to be left out": {hollow.Check(struct {
			memo  int       `json:"-"`
			Local secretive `json:"-"`
		}{1, set}), ""},
	} {
		if (c.err == nil) != (c.field == "") || c.err != nil && !strings.Contains(c.err.Error(), "field "+c.field+" of") {
			t.Errorf("%s: got %v, want the field %q", name, c.err, c.field)
		}
	}
}

func TestATypeThatCanLoseNothingCostsNoAllocation(t *testing.T) {
	rows := make([]struct {
		Name string
		At   time.Time
	}, 1000)
	if allocations := testing.AllocsPerRun(10, func() { _ = hollow.Check(rows) }); allocations > 0 {
		t.Fatalf("%v allocations", allocations)
	}
}
