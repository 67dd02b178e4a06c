package etcd_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"baxos.dev/etcd-suite/rig"
)

func TestALeaseRenewedElsewhereOutlivesAMemberThatWantsToEndIt(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	holder, stalled := c.Members[0], c.Members[2]
	const ttl = 6
	lease, err := holder.Grant(rig.Context(t), ttl)
	rig.Must(t, err)
	put(t, holder, "lock", "", clientv3.WithLease(lease.ID))
	get(t, stalled, "lock")

	c.Isolate(stalled)
	for began := time.Now(); time.Since(began) < (ttl+1)*time.Second; time.Sleep(200 * time.Millisecond) {
		_, err := holder.KeepAliveOnce(rig.Context(t), lease.ID)
		rig.Must(t, err)
	}
	renewing, stop := context.WithCancel(t.Context())
	defer stop()
	_, err = holder.KeepAlive(renewing, lease.ID)
	rig.Must(t, err)
	c.Heal()
	putAtLast(t, stalled, "marker", "whatever this member proposed earlier has now run")
	equal(t, "locks", get(t, stalled, "lock").Count, 1)

	// Neither the member that granted the lease nor its client is needed to end it.
	stop()
	holder.Kill()
	rig.Eventually(t, "the lease to expire", func(ctx context.Context) error { return absent(ctx, stalled, "lock") })
}

func TestALeaseExpiresThoughMembersRestartMoreOftenThanItsTTL(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	const ttl = 5 * time.Second
	asked := time.Now()
	lease, err := c.Members[0].Grant(rig.Context(t), int64(ttl.Seconds()))
	rig.Must(t, err)
	put(t, c.Members[0], "lock", "", clientv3.WithLease(lease.ID))
	rig.Eventually(t, "the lease to expire", func(ctx context.Context) error {
		c.Kill()
		c.Start()
		time.Sleep(ttl / 5)
		return absent(ctx, c.Members[1], "lock")
	})
	if lasted := time.Since(asked); lasted < ttl {
		t.Fatalf("the lease lasted only %v", lasted)
	}
}

func absent(ctx context.Context, kv clientv3.KV, key string) error {
	response, err := kv.Get(ctx, key)
	if err == nil && response.Count > 0 {
		return fmt.Errorf("%s is still there", key)
	}
	return err
}
