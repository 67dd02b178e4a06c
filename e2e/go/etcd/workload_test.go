package etcd_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"baxos.dev/etcd-suite/history"
	"baxos.dev/etcd-suite/rig"
)

const (
	workloadKeys = 10
	callTimeout  = 2 * time.Second
	shortTTL     = 2
)

// workload records what clients see.
type workload struct {
	began    time.Time
	answered atomic.Int64
	values   atomic.Int64
	mutex    sync.Mutex
	history  history.History
}

func (w *workload) now() time.Duration { return time.Since(w.began) }

func (w *workload) record(change func(*history.History)) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	change(&w.history)
}

// work makes calls through one member until the context ends.
func (w *workload) work(ctx context.Context, member *rig.Member, random *rand.Rand) {
	kinds := []history.Kind{history.Get, history.Get, history.Get, history.Get, history.Put, history.Put, history.Swap,
		history.Swap, history.PutLeased, history.PutLeased, history.Delete, history.Grant, history.Renew, history.Revoke}
	lastSeen := map[string]string{}
	for ctx.Err() == nil {
		index := random.IntN(workloadKeys)
		call := history.Call{Input: history.Input{Kind: kinds[random.IntN(len(kinds))], Key: fmt.Sprint("key", index)}}
		if call.Kind == history.Put || call.Kind == history.PutLeased || call.Kind == history.Swap {
			call.Value, call.Expected = fmt.Sprint("value", w.values.Add(1)), lastSeen[call.Key]
		}
		call.Began = w.now()
		output, err := perform(member.Client, call.Input, int64(index+1))
		call.Output, call.Returned = output, w.now()
		pause := time.Duration(random.IntN(20)) * time.Millisecond
		switch err := rpctypes.Error(err); {
		case err == nil:
			w.answered.Add(1)
			lastSeen[call.Key] = output.Value
		case errors.Is(err, rpctypes.ErrLeaseNotFound), errors.Is(err, rpctypes.ErrLeaseExist):
			call.Output = history.Output{}
		case errors.Is(err, rpctypes.ErrNoLeader), errors.Is(err, rpctypes.ErrTooManyRequests):
			call.Output, pause = history.Output{Fate: history.Refused}, 100*time.Millisecond
		default:
			call.Output = history.Output{Fate: history.Unknown}
		}
		w.record(func(h *history.History) { h.Calls = append(h.Calls, call) })
		time.Sleep(pause)
		if call.Output.Fate == history.Unknown {
			awaitAnswer(ctx, member)
		}
	}
}

// awaitAnswer keeps a client from piling up calls of unknown fate, each of which makes the check slower.
func awaitAnswer(ctx context.Context, member *rig.Member) {
	for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		if _, err := member.Get(ctx, "any", clientv3.WithSerializable()); err == nil {
			return
		}
	}
}

// perform makes one call. Lease calls go round etcd's client, which would repeat them unseen.
func perform(client *clientv3.Client, in history.Input, lease int64) (history.Output, error) {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	leases := pb.NewLeaseClient(client.ActiveConnection())
	answer := func(ok bool, header *pb.ResponseHeader, before ...*mvccpb.KeyValue) history.Output {
		out := history.Output{OK: ok, Revision: header.GetRevision()}
		for _, kv := range before {
			out.Value = string(kv.GetValue())
		}
		return out
	}
	switch in.Kind {
	case history.Get:
		r, err := client.Get(ctx, in.Key)
		return answer(true, (*pb.RangeResponse)(r).GetHeader(), (*pb.RangeResponse)(r).GetKvs()...), err
	case history.Put, history.PutLeased:
		if in.Kind == history.Put {
			lease = 0
		}
		r, err := client.Put(ctx, in.Key, in.Value, clientv3.WithPrevKV(), clientv3.WithLease(clientv3.LeaseID(lease)))
		return answer(true, (*pb.PutResponse)(r).GetHeader(), (*pb.PutResponse)(r).GetPrevKv()), err
	case history.Delete:
		r, err := client.Delete(ctx, in.Key, clientv3.WithPrevKV())
		return answer(true, (*pb.DeleteRangeResponse)(r).GetHeader(), (*pb.DeleteRangeResponse)(r).GetPrevKvs()...), err
	case history.Swap:
		expected := clientv3.Compare(clientv3.Value(in.Key), "=", in.Expected)
		if in.Expected == "" {
			expected = clientv3.Compare(clientv3.Version(in.Key), "=", 0)
		}
		read := clientv3.OpGet(in.Key)
		r, err := client.Txn(ctx).If(expected).Then(read, clientv3.OpPut(in.Key, in.Value)).Else(read).Commit()
		if err != nil {
			return history.Output{}, err
		}
		return answer(r.Succeeded, r.Header, r.Responses[0].GetResponseRange().Kvs...), nil
	case history.Grant:
		r, err := leases.LeaseGrant(ctx, &pb.LeaseGrantRequest{ID: lease, TTL: 3600})
		return answer(true, r.GetHeader()), err
	case history.Renew:
		r, err := renewOnce(ctx, leases, lease)
		return answer(r.GetTTL() > 0, r.GetHeader()), err
	default:
		r, err := leases.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: lease})
		return answer(true, r.GetHeader()), err
	}
}

// holdLeases keeps putting a key on a short lease, renewing it a few times, and leaving it to expire.
func (w *workload) holdLeases(ctx context.Context, member *rig.Member, random *rand.Rand) {
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		name, asked := fmt.Sprint("short", w.values.Add(1)), w.now()
		lease, err := member.Grant(ctx, shortTTL)
		if err != nil {
			continue
		}
		if _, err := member.Put(ctx, name, name, clientv3.WithLease(lease.ID)); err != nil {
			continue
		}
		for range random.IntN(4) {
			time.Sleep(600 * time.Millisecond)
			askedAgain := w.now()
			if _, err := member.KeepAliveOnce(ctx, lease.ID); err == nil {
				asked = askedAgain
			}
		}
		promise := history.Promise{Key: name, Until: asked + shortTTL*time.Second}
		w.record(func(h *history.History) { h.Promises = append(h.Promises, promise) })
	}
}

// watch follows every key from the first revision, until it has seen the last one or the context ends. The last
// revision is zero while it is not known.
func (w *workload) watch(ctx context.Context, client *clientv3.Client, last *atomic.Int64) (seen []history.Sighting) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	responses := client.Watch(ctx, "", clientv3.WithPrefix(), clientv3.WithRev(1), clientv3.WithPrevKV())
	go func() {
		for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
			_ = client.RequestProgress(ctx) // It fails while the member is away.
		}
	}()
	for response := range responses {
		if response.IsProgressNotify() {
			seen = append(seen, history.Sighting{Event: history.Event{Revision: response.Header.Revision}})
		}
		for _, e := range response.Events {
			event := history.Event{Revision: e.Kv.ModRevision, Key: string(e.Kv.Key), Value: string(e.Kv.Value), Previous: string(e.PrevKv.GetValue())}
			seen = append(seen, history.Sighting{Event: event, At: w.now()})
		}
		if last := last.Load(); last != 0 && len(seen) > 0 && seen[len(seen)-1].Revision >= last {
			break
		}
	}
	return seen
}
