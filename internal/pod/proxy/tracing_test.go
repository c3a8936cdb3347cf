package proxy_test

import (
	"bufio"
	"fmt"
	"regexp"
	"slices"
	"testing"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheLaneGivesEachRequestTheSpanThatNetHTTPDoes(t *testing.T) {
	const requests = 4
	o := newOrigin(t, answering(200, fresh))
	traced := func(inLane bool) (spans string) {
		config, ended := podtest.Config(t, testenv.Tier("t", podtest.Alone, o.spec())), tracetest.NewSpanRecorder()
		config.Traces, config.WithoutLane = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(ended)), !inLane
		r := podtest.Run(t, config)
		conn := testenv.Dial(t, r.Addrs.Proxy)
		in := bufio.NewReader(conn)
		for i := range requests {
			fmt.Fprintf(conn, "GET /%d HTTP/1.1\r\nHost: x\r\ntraceparent: 00-%032x-%016x-01\r\ntracestate: a=%[2]d\r\n\r\n",
				i/2, i+1, i+1)
			readResponse(t, in)
		}
		var served []sdktrace.ReadOnlySpan
		testenv.Eventually(t, "the spans", func() bool {
			served = slices.DeleteFunc(ended.Ended(), func(s sdktrace.ReadOnlySpan) bool { return s.Name() != "proxy" })
			return len(served) == requests
		})
		for _, s := range served {
			spans += fmt.Sprintln(s.Parent().SpanID(), s.SpanContext().TraceID(), s.SpanContext().TraceState(), s.SpanKind())
			for _, attribute := range s.Attributes() {
				spans += timeToLive.ReplaceAllString(attribute.Value.String(), "")
			}
		}
		// The lane's hits are not timed, which shows that it has served them.
		timed := map[bool]int{true: requests / 2, false: requests}[inLane]
		testenv.Eventually(t, "the requests to be timed", func() bool {
			metrics := testenv.Request("GET", "http://"+r.Addrs.Metrics+"/metrics", "").Body
			count := fmt.Sprintf(`duration_seconds_count\{[^}]*"proxy"[^}]*\} %d\n`, timed)
			return regexp.MustCompile(count).MatchString(metrics)
		})
		return spans
	}
	inLane := traced(true)
	testenv.Equal(t, "the spans", inLane, traced(false))
	testenv.Contains(t, inLane, "a=4", "cachetier; hit", "fwd=uri-miss")
}
