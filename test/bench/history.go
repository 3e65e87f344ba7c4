package main

import (
	"context"

	"sprouttunnel/config"
	"sprouttunnel/internal/lab/testbed"
)

// withoutHistory is testbed.Tunnel with the history turned off at both ends.
func withoutHistory(binary string) testbed.Via {
	return func(ctx context.Context, n *testbed.Network) (client, relay *testbed.Process, err error) {
		if err := testbed.InitRelay(ctx, binary, n.Relay, testbed.RelayEndpoint.String()); err != nil {
			return nil, nil, err
		}
		if err := testbed.AddPeer(ctx, binary, n.Relay, n.Laptop); err != nil {
			return nil, nil, err
		}
		if relay, err = startWithoutHistory(n.Relay, binary); err != nil {
			return nil, nil, err
		}
		client, err = startWithoutHistory(n.Laptop, binary)
		return client, relay, err
	}
}

func startWithoutHistory(host *testbed.Host, binary string) (*testbed.Process, error) {
	file, err := host.ReadFile(config.DefaultPath)
	if err != nil {
		return nil, err
	}
	if err := host.WriteFile(config.DefaultPath, append([]byte("history = false\n"), file...)); err != nil {
		return nil, err
	}
	return host.Start(binary, "run")
}
