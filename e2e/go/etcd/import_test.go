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

func contents(t *testing.T, kv clientv3.KV) (all []string) {
	for _, kv := range get(t, kv, "", clientv3.WithPrefix()).Kvs {
		all = append(all, fmt.Sprint(string(kv.Key), "=", string(kv.Value), " on ", kv.Lease))
	}
	return all
}

func TestImportCopiesKeysAndLeasesFromEtcd(t *testing.T) {
	t.Parallel()
	etcd, c := rig.Etcd(t), rig.NewCluster(t, 3)
	runImport := func() (string, error) {
		return rig.Run("", rig.Baxos(t), "import", "--from", etcd.Address(), "--to", c.Members[0].Address())
	}
	lease, err := etcd.Grant(rig.Context(t), 3600)
	rig.Must(t, err)
	for batch := range 25 {
		var puts []clientv3.Op
		for i := range 100 {
			puts = append(puts, clientv3.OpPut(fmt.Sprintf("/%d/%d", batch, i), fmt.Sprint(i), clientv3.WithLease(lease.ID*clientv3.LeaseID(i%2))))
		}
		_, err := etcd.Txn(rig.Context(t)).Then(puts...).Commit()
		rig.Must(t, err)
	}
	var last int64
	for _, key := range []string{"\x00", "large", "larger", "\xff\xff"} {
		last = put(t, etcd, key, strings.Repeat("\xfe", 1_500_000))
	}

	output, err := runImport()
	rig.Must(t, err)
	contains(t, output, "2504 keys and 1 leases")
	member := c.Members[1]
	equal(t, "the copy is exact", strings.Join(contents(t, member), "\n") == strings.Join(contents(t, etcd), "\n"), true)
	renewed, err := member.KeepAliveOnce(rig.Context(t), lease.ID)
	rig.Must(t, err)
	equal(t, "TTL", renewed.TTL, 3600)
	resumed := <-member.Watch(rig.Context(t), "large", clientv3.WithRev(last+1))
	equal(t, "a watch resumed from etcd's revision", resumed.Err(), rpctypes.ErrCompacted)

	_, err = runImport()
	contains(t, fmt.Sprint(err), "already has keys")

	etcdctl(t, member.Address(), "del", "", "--from-key")
	writing, stop := context.WithCancel(t.Context())
	defer stop()
	go func() {
		for writing.Err() == nil {
			_, _ = etcd.Put(writing, "busy", "")
		}
	}()
	_, err = runImport()
	contains(t, fmt.Sprint(err), `"busy" was written in etcd during the copy`)
}
