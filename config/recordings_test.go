package config

import (
	"strings"
	"testing"
)

func TestRecordingsAreServedUnlessTurnedOff(t *testing.T) {
	for setting, refused := range map[string]bool{"": false, "recordings = true": false, "recordings = false": true} {
		text := strings.Replace(fixture(t, "relay-full.toml"), "[relay]", "[relay]\n"+setting, 1)
		if got := mustParse(t, "testdata/v1/relay.toml", text).Relay.RefuseRecordings; got != refused {
			t.Errorf("with %q, RefuseRecordings is %v", setting, got)
		}
	}
}
