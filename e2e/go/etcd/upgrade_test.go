package etcd_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"baxos.dev/etcd-suite/rig"
)

// The suite `upgrade` runs the tests whose names begin with TestUpgrade, and the suite `etcd` skips them.

const (
	// The version rises about a second after it may. One that has not in twice that time is being held back.
	riseTime = 2 * time.Second
	// The exit code on which the operator replaces a member's disk.
	exitCorrupt = 65
)

func TestUpgradeUnderLoadIsLinearizableAndEndsNoLease(t *testing.T) {
	t.Parallel()
	c := oldCluster(t, "--snapshot-after-bytes", "16384")
	w, check := startWorkload(t, c, "upgrade", rand.New(rand.NewPCG(seed(t), 0)))
	checkLeases := holdLongLeases(t, c)

	for i, member := range c.Members {
		awaitAnswers(t, w, 300)
		stop(t, member)
		if i == len(c.Members)-1 {
			requireVersionStays(t, 1, c.Members[:i]...)
		}
		startAs(t, member, rig.Baxos(t))
		if i < len(c.Members)-1 {
			requireVersionStays(t, 1, c.Members[:i+1]...)
		}
	}
	awaitVersion(t, 2, c.Members...)
	awaitAnswers(t, w, 300)

	// This replays a log of the new version, or one in which the version rises.
	c.Members[1].Kill()
	startAs(t, c.Members[1], rig.Baxos(t))
	awaitVersion(t, 2, c.Members[1])
	awaitAnswers(t, w, 300)
	checkLeases()
	check()
}

func TestUpgradeCanBeTakenBackUntilTheVersionRises(t *testing.T) {
	t.Parallel()
	c := oldCluster(t, "--snapshot-after-bytes", "16384")
	w, check := startWorkload(t, c, "rollback", rand.New(rand.NewPCG(seed(t), 1)))
	checkLeases := holdLongLeases(t, c)
	wavering, others := c.Members[0], c.Members[1:]

	// The old release reads the log and the snapshot that the new one wrote, even after a kill.
	stop(t, wavering)
	startAs(t, wavering, rig.Baxos(t))
	awaitSnapshots(t, wavering, 2)
	wavering.Kill()
	startAs(t, wavering, rig.OldBaxos(t))
	awaitAnswers(t, w, 300)

	// Every member has now run the new release, but never all at once.
	for _, member := range others {
		stop(t, member)
		startAs(t, member, rig.Baxos(t))
	}
	requireVersionStays(t, 1, others...)

	// The old release also reads a snapshot that the new one sends. Once restarted, its peers have nothing older.
	stop(t, wavering)
	for _, member := range others {
		awaitSnapshots(t, member, 2)
		stop(t, member)
		startAs(t, member, rig.Baxos(t))
	}
	startAs(t, wavering, rig.OldBaxos(t))
	contains(t, wavering.Output(), "caught up by a peer's snapshot")

	for _, member := range others {
		stop(t, member)
		startAs(t, member, rig.OldBaxos(t))
	}
	awaitAnswers(t, w, 300)
	checkLeases()
	check()
}

func TestUpgradeWaitsForAMemberThatWasNewButIsAway(t *testing.T) {
	t.Parallel()
	c := oldCluster(t)
	away, last := c.Members[0], c.Members[2]
	for _, member := range c.Others(last) {
		stop(t, member)
		startAs(t, member, rig.Baxos(t))
	}
	requireVersionStays(t, 1, c.Others(last)...)

	stop(t, away)
	stop(t, last)
	startAs(t, last, rig.Baxos(t))
	requireVersionStays(t, 1, c.Others(away)...)
	startAs(t, away, rig.OldBaxos(t))
	requireEqualHashes(t, c, putAtLast(t, away, "back", "on the old release"))
}

func TestUpgradedDataIsRefusedByTheOldReleaseAndLeftAsItIs(t *testing.T) {
	t.Parallel()
	for name, found := range map[string]func(*testing.T, ...string) *rig.Cluster{
		"upgraded":    oldCluster,
		"founded new": func(t *testing.T, flags ...string) *rig.Cluster { return rig.NewCluster(t, 3, flags...) },
	} {
		t.Run(name, func(t *testing.T) {
			c := found(t)
			put(t, c.Members[0], "kept", "yes")
			for _, member := range c.Members {
				if member.Binary != rig.Baxos(t) {
					stop(t, member)
					startAs(t, member, rig.Baxos(t))
				}
			}
			awaitVersion(t, 2, c.Members...)
			c.Kill()

			for _, member := range c.Members {
				requireRefusedByOldRelease(t, member)
				member.Binary = rig.Baxos(t)
			}
			c.Start()
			equal(t, "keys", get(t, c.Members[2], "kept").Count, 1)
		})
	}
}

func requireRefusedByOldRelease(t *testing.T, member *rig.Member) {
	before := hashFiles(t, member.DataDir)
	member.Binary = rig.OldBaxos(t)
	member.Start()
	if code := member.ExitCode(t); code <= 0 || code == exitCorrupt {
		t.Fatalf("the old release ended with code %d", code)
	}
	refusal := regexp.MustCompile(regexp.QuoteMeta(member.DataDir) + `/(log|snapshot) has format 2\b`)
	if !refusal.MatchString(member.Output()) {
		t.Fatalf("the old release did not name a file and its format:\n%s", member.Output())
	}
	equal(t, "the files", hashFiles(t, member.DataDir), before)
}

func hashFiles(t *testing.T, directory string) map[string]string {
	entries, err := os.ReadDir(directory)
	rig.Must(t, err)
	hashes := map[string]string{}
	for _, entry := range entries {
		content, err := os.ReadFile(filepath.Join(directory, entry.Name()))
		rig.Must(t, err)
		hashes[entry.Name()] = fmt.Sprintf("%x", sha256.Sum256(content))
	}
	return hashes
}

func oldCluster(t *testing.T, flags ...string) *rig.Cluster {
	c := rig.Plan(t, 3, flags...)
	c.Spare = nil
	for _, member := range c.Members {
		member.Binary = rig.OldBaxos(t)
	}
	c.Start()
	return c
}

func stop(t *testing.T, member *rig.Member) {
	t.Helper()
	member.Signal(syscall.SIGTERM)
	equal(t, member.Name+"'s exit code", member.ExitCode(t), 0)
}

func startAs(t *testing.T, member *rig.Member, binary string) {
	t.Helper()
	member.Binary = binary
	member.Start()
	member.Await(t)
}

func hasVersion(version int, members []*rig.Member) error {
	for _, member := range members {
		if value, err := member.Metric("baxos_cluster_version"); err != nil {
			return err
		} else if value != float64(version) {
			return fmt.Errorf("%s is at cluster version %v, not %d", member.Name, value, version)
		}
	}
	return nil
}

func awaitVersion(t *testing.T, version int, members ...*rig.Member) {
	t.Helper()
	began := time.Now()
	rig.Eventually(t, "the cluster version", func(context.Context) error { return hasVersion(version, members) })
	if took := time.Since(began); took > 5*riseTime {
		t.Fatalf("the version rose only after %v", took)
	}
}

func requireVersionStays(t *testing.T, version int, members ...*rig.Member) {
	t.Helper()
	for began := time.Now(); time.Since(began) < riseTime; time.Sleep(100 * time.Millisecond) {
		rig.Must(t, hasVersion(version, members))
	}
}

// awaitSnapshots returns once the member has replaced its snapshot so many times.
func awaitSnapshots(t *testing.T, member *rig.Member, count int) {
	t.Helper()
	path := filepath.Join(member.DataDir, "snapshot")
	for range count {
		before, err := os.ReadFile(path)
		rig.Must(t, err)
		rig.Eventually(t, member.Name+" to take a snapshot", func(context.Context) error {
			now, err := os.ReadFile(path)
			if err == nil && bytes.Equal(now, before) {
				return errors.New("it has the same one")
			}
			return err
		})
	}
}

// holdLongLeases takes a lease that is renewed, and one that outlasts the test. Its check wants both keys in place,
// and the second lease to have aged as the test has.
func holdLongLeases(t *testing.T, c *rig.Cluster) (check func()) {
	const renewedTTL, idleTTL = 8, 900
	client := rig.Connect(t, c.Addresses()...)
	grant := func(key string, ttl int64) clientv3.LeaseID {
		lease, err := client.Grant(rig.Context(t), ttl)
		rig.Must(t, err)
		put(t, client, key, key, clientv3.WithLease(lease.ID))
		return lease.ID
	}
	asked := time.Now()
	idle, renewed := grant("long/idle", idleTTL), grant("long/renewed", renewedTTL)
	go func() {
		for ; t.Context().Err() == nil; time.Sleep(500 * time.Millisecond) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			_, _ = client.KeepAliveOnce(ctx, renewed) // It fails while a member is away.
			cancel()
		}
	}()

	return func() {
		equal(t, "keys on long leases", get(t, client, "long/", clientv3.WithPrefix()).Count, 2)
		left, err := client.TimeToLive(rig.Context(t), idle)
		rig.Must(t, err)
		// It is rounded, and stands still while there is no majority.
		age, passed := idleTTL-left.TTL, int64(time.Since(asked).Seconds())
		if age > passed+2 || age < passed/2 {
			t.Fatalf("a lease aged by %d s in %d s", age, passed)
		}
		for _, lease := range []clientv3.LeaseID{idle, renewed} {
			_, err := client.Revoke(rig.Context(t), lease)
			rig.Must(t, err)
		}
	}
}
