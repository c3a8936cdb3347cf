package channel

import (
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestWhichRepliesContradictASubscription(t *testing.T) {
	counted, uncounted := heartbeatReply{receivers: 1, server: 7}, heartbeatReply{server: 7}
	testenv.Equal(t, "unchanged", counted.contradicts(counted), nil)
	testenv.Equal(t, "another master", heartbeatReply{receivers: 1, server: 8}.contradicts(counted), errMoved)
	testenv.Equal(t, "no receiver any more", uncounted.contradicts(counted), errForgotten)
	testenv.Equal(t, "a server that never counted it", uncounted.contradicts(uncounted), nil)
}
