package etcd_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"baxos.dev/etcd-suite/rig"
)

func TestAFullClusterServesReadsAndDeletesAndRecoversByCompaction(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3, "--quota-bytes", "1000000")
	client, value := rig.Connect(t, c.Addresses()...), strings.Repeat("x", 300_000)
	for i := range 3 {
		put(t, client, fmt.Sprint("k", i), value)
	}
	_, err := client.Put(rig.Context(t), "k3", value)
	equal(t, "the write too many", err, rpctypes.ErrNoSpace)

	c.Kill()
	c.Start()
	_, err = client.Put(rig.Context(t), "small", "")
	equal(t, "a small write after a restart", err, rpctypes.ErrNoSpace)
	equal(t, "keys", get(t, client, "k", clientv3.WithPrefix()).Count, 3)
	contains(t, etcdctl(t, c.Members[1].Address(), "alarm", "list"), "alarm:NOSPACE")
	contains(t, etcdctl(t, c.Members[1].Address(), "alarm", "disarm"), "alarm:NOSPACE")
	put(t, client, "small", "")

	deleted, err := client.Delete(rig.Context(t), "k0")
	rig.Must(t, err)
	_, err = client.Put(rig.Context(t), "k3", value)
	equal(t, "a write while the history remains", err, rpctypes.ErrNoSpace)
	_, err = client.Compact(rig.Context(t), deleted.Header.Revision)
	rig.Must(t, err)
	requireEqualHashes(t, c, put(t, client, "k3", value))
}

func TestAutomaticCompactionBoundsTheHistory(t *testing.T) {
	t.Parallel()
	for flag, kept := range map[string]int64{"--keep-revisions=20": 20, "--compact-after=1s": 0} {
		t.Run(flag, func(t *testing.T) {
			c := rig.NewCluster(t, 3, flag)
			client, member := rig.Connect(t, c.Addresses()...), c.Members[0]
			var sizes []int64
			for _, writes := range []int{40, 400} {
				var last int64
				for i := range writes {
					last = put(t, client, fmt.Sprint("k", i%10), strings.Repeat("x", 1000))
				}
				rig.Eventually(t, "compaction", func(ctx context.Context) error {
					if _, err := member.Get(ctx, "k0", clientv3.WithRev(last-kept-1)); err != rpctypes.ErrCompacted {
						return fmt.Errorf("reading an old revision gave %v", err)
					}
					return nil
				})
				get(t, member, "k0", clientv3.WithRev(last-kept))
				status, err := member.Status(rig.Context(t), member.Address())
				rig.Must(t, err)
				sizes = append(sizes, status.DbSize)
			}
			equal(t, "size after ten times the writes", sizes[1], sizes[0])
		})
	}
}
