package etcd_test

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"baxos.dev/etcd-suite/rig"
)

func etcdctlFlags(endpoints string, args ...string) []string {
	return append([]string{"--endpoints", endpoints, "--dial-timeout=30s", "--command-timeout=30s"}, args...)
}

func etcdctl(t *testing.T, endpoints string, args ...string) string {
	t.Helper()
	output, err := rig.Run("", "etcdctl", etcdctlFlags(endpoints, args...)...)
	rig.Must(t, err)
	return output
}

// background starts a command that does not end by itself, and returns a way to wait for its output.
func background(t *testing.T, endpoints string, args ...string) (*rig.Process, func(wanted string)) {
	process := rig.Start(t, "etcdctl", "etcdctl", etcdctlFlags(endpoints, args...)...)
	return process, func(wanted string) {
		rig.Eventually(t, "etcdctl "+args[0], func(context.Context) error {
			if output := process.Output(); !strings.Contains(output, wanted) {
				return fmt.Errorf("no %q in %q", wanted, output)
			}
			return nil
		})
	}
}

func TestEtcdctl(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	one, other, all := c.Members[0].Address(), c.Members[1].Address(), strings.Join(c.Addresses(), ",")

	t.Run("put, get, txn, del, watch and compaction", func(t *testing.T) {
		etcdctl(t, one, "put", "fruit/a", "apple")
		output, err := rig.Run("value(\"fruit/a\") = \"apple\"\n\nput fruit/b banana\n\n\n", "etcdctl", etcdctlFlags(other, "txn")...)
		rig.Must(t, err)
		contains(t, output, "SUCCESS")
		equal(t, "get", etcdctl(t, all, "get", "--prefix", "fruit/", "--order=DESCEND"), "fruit/b\nbanana\nfruit/a\napple\n")
		equal(t, "get --stream", etcdctl(t, all, "get", "--prefix", "fruit/", "--stream"), "fruit/a\napple\nfruit/b\nbanana\n")
		_, await := background(t, other, "watch", "--prefix", "fruit/", "--rev=3")
		equal(t, "del", etcdctl(t, one, "del", "fruit/a"), "1\n")
		await("PUT\nfruit/b\nbanana\nDELETE\nfruit/a\n")
		etcdctl(t, all, "compaction", "4")
		output, _ = rig.Run("", "etcdctl", etcdctlFlags(all, "get", "fruit/a", "--rev=3")...)
		contains(t, output, "required revision has been compacted")
	})

	t.Run("lease", func(t *testing.T) {
		id := strings.Fields(etcdctl(t, one, "lease", "grant", "600"))[1]
		etcdctl(t, other, "put", "--lease", id, "leased", "")
		contains(t, etcdctl(t, other, "lease", "keep-alive", "--once", id), "TTL(600)")
		contains(t, etcdctl(t, all, "lease", "timetolive", "--keys", id), "TTL(600s)", "[leased]")
		contains(t, etcdctl(t, all, "lease", "list"), id)
		etcdctl(t, all, "lease", "revoke", id)
		equal(t, "get", etcdctl(t, all, "get", "leased"), "")
		contains(t, etcdctl(t, all, "lease", "grant", "1"), "TTL(2s)")
	})

	t.Run("lock passes on when its holder dies", func(t *testing.T) {
		holder, held := background(t, one, "lock", "--ttl=4", "door")
		held("door/")
		waiter, taken := background(t, other, "lock", "door", "echo", "inside")
		rig.Eventually(t, "the second to queue", func(context.Context) error {
			if count := get(t, c.Members[2], "door/", clientv3.WithPrefix()).Count; count != 2 {
				return fmt.Errorf("%d want the lock", count)
			}
			return nil
		})
		equal(t, "output while the lock is held", waiter.Output(), "")
		holder.Kill()
		taken("inside")
	})

	t.Run("elect", func(t *testing.T) {
		_, elected := background(t, one, "elect", "chair", "first")
		elected("first")
		_, observed := background(t, other, "elect", "--listen", "chair")
		observed("first")
	})

	t.Run("member list, endpoint, alarm and defrag", func(t *testing.T) {
		c.Await()
		list := etcdctl(t, one, "member", "list")
		for _, m := range c.Members {
			contains(t, list, fmt.Sprintf("started, %s, http://%s, http://%s, false", m.Name, m.PeerAddress(), m.Address()))
		}
		equal(t, "healthy", strings.Count(etcdctl(t, one, "endpoint", "health", "--cluster"), " is healthy"), 3)
		equal(t, "versions", strings.Count(etcdctl(t, all, "endpoint", "status"), ", 3.7.0, 3.7.0, "), 3)
		revision := fmt.Sprint("--rev=", put(t, c.Members[0], "hashed", ""))
		c.Await()
		hashes := regexp.MustCompile(`, \d+, `).FindAllString(etcdctl(t, all, "endpoint", "hashkv", revision), -1)
		equal(t, "hashes, and different ones", []int{len(hashes), len(slices.Compact(hashes))}, []int{3, 1})
		equal(t, "alarms", etcdctl(t, all, "alarm", "list"), "")
		equal(t, "defragmented", strings.Count(etcdctl(t, all, "defrag"), "Finished"), 3)
	})

	t.Run("what is left out says what to use", func(t *testing.T) {
		for command, advice := range map[string]string{
			"auth enable": "--client-ca", "user list": "--client-ca", "member remove 1": "baxos member", "downgrade validate 3.6": "image",
		} {
			output, _ := rig.Run("", "etcdctl", etcdctlFlags(one, strings.Fields(command)...)...)
			contains(t, output, "Unimplemented", advice, "docs/clients.md")
		}
		contains(t, etcdctl(t, one, "--user=someone:anything", "get", "fruit/b"), "banana")
	})

	t.Run("snapshot save makes a backup that restores", func(t *testing.T) {
		file := filepath.Join(t.TempDir(), "backup")
		saved := put(t, c.Members[0], "large", strings.Repeat("x", 300_000))
		etcdctl(t, other, "snapshot", "save", file)
		lost := put(t, c.Members[0], "large", "after the backup")

		restored := rig.Plan(t, 3)
		_, err := rig.Run("", rig.Baxos(t), "snapshot", "restore", file, "--data-dir", restored.Members[1].DataDir)
		rig.Must(t, err)
		restored.Start()
		response := get(t, restored.Members[0], "large")
		equal(t, "length", len(response.Kvs[0].Value), 300_000)
		equal(t, "the revision is ahead", response.Header.Revision > lost, true)
		_, err = restored.Members[2].Get(rig.Context(t), "large", clientv3.WithRev(saved))
		equal(t, "an old revision", err, rpctypes.ErrCompacted)
	})
}

// It takes a minute, mostly idle. Its verdict on speed depends on the machine, so only errors count here.
func TestEtcdctlCheckPerfRunsWithoutErrors(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	output, _ := exec.CommandContext(t.Context(), "etcdctl", etcdctlFlags(strings.Join(c.Addresses(), ","), "check", "perf", "--load=s")...).Output()
	contains(t, string(output), "Throughput", "Slowest request", "Stddev")
	equal(t, "there were errors", strings.Contains(string(output), "too many errors"), false)
	t.Logf("%s", output[strings.Index(string(output), "Throughput"):])
}
