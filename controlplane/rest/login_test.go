package rest

import (
	"testing"
	"time"
)

func TestSessionsEndWhenIdleOrOld(t *testing.T) {
	began := time.Unix(1e9, 0)
	for _, c := range []struct {
		used, now time.Duration
		expired   bool
	}{
		{0, 29 * time.Minute, false}, {0, 30 * time.Minute, true},
		{11*time.Hour + 50*time.Minute, 11*time.Hour + 59*time.Minute, false}, {11*time.Hour + 59*time.Minute, 12 * time.Hour, true},
	} {
		if got := (login{began: began, used: began.Add(c.used)}).expired(began.Add(c.now)); got != c.expired {
			t.Errorf("used at %v, expired at %v is %t", c.used, c.now, got)
		}
	}
}
