package etcd_test

import (
	"bytes"
	"math"
	"math/rand/v2"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"
)

// No more than twelve: beyond that, etcd's sort leaves equal items in no set order.
var keys = []string{"\x00", "a", "a\x00", "a/1", "a/2", "a/a key too long to be held inline", "a0", "b", "é", "\xff", "\xff\xff"}

// requests draws requests, some of them wrong, from a space small enough for them to meet.
type requests struct {
	*rand.Rand
	revision, compacted int64
	// etcd crashes on a transaction that deletes a key and then keeps its value or lease, so each gets only one of them.
	deleting bool
}

func (r *requests) oneIn(n int) bool { return r.IntN(n) == 0 }

func pick[T any](r *requests, choices ...T) T { return choices[r.IntN(len(choices))] }

// rarely returns the zero value but for one time in n.
func rarely[T any](r *requests, n int, value T) (chosen T) {
	if r.oneIn(n) {
		return value
	}
	return chosen
}

func (r *requests) key() []byte {
	if r.oneIn(100) {
		return nil
	}
	return []byte(pick(r, keys...))
}

func (r *requests) end() []byte { return pick(r, nil, nil, []byte{0}, r.key()) }

func (r *requests) value() []byte { return []byte(pick(r, "", "1", "2", "10", "\xff\x00")) }

func (r *requests) lease() int64 { return pick[int64](r, 1, 2, 3, -4) }

func (r *requests) someRevision() int64 {
	readable := r.compacted + r.Int64N(r.revision-r.compacted+1)
	edge := pick(r, r.compacted-1, r.compacted, r.revision, r.revision+1, -1, -2, math.MaxInt64)
	return pick(r, readable, readable, r.revision-r.Int64N(10), edge)
}

func (r *requests) read() *pb.RangeRequest {
	return &pb.RangeRequest{
		Key:               r.key(),
		RangeEnd:          pick(r, r.end(), []byte{0}),
		Limit:             rarely(r, 2, pick[int64](r, -1, 1, 2, 3, math.MaxInt64)),
		Revision:          rarely(r, 3, r.someRevision()),
		SortOrder:         rarely(r, 2, pick[pb.RangeRequest_SortOrder](r, 1, 2)) + rarely[pb.RangeRequest_SortOrder](r, 100, 3),
		SortTarget:        rarely(r, 2, pick[pb.RangeRequest_SortTarget](r, 1, 2, 3, 4)) + rarely[pb.RangeRequest_SortTarget](r, 100, 5),
		Serializable:      r.oneIn(4),
		KeysOnly:          r.oneIn(4),
		CountOnly:         r.oneIn(10),
		MinModRevision:    rarely(r, 12, r.someRevision()),
		MaxModRevision:    rarely(r, 12, r.someRevision()),
		MinCreateRevision: rarely(r, 12, r.someRevision()),
		MaxCreateRevision: rarely(r, 12, r.someRevision()),
	}
}

func (r *requests) put() *pb.PutRequest {
	put := &pb.PutRequest{Key: r.key(), Value: r.value(), Lease: rarely(r, 4, r.lease()), PrevKv: r.oneIn(2)}
	if !r.deleting {
		put.IgnoreValue, put.IgnoreLease = r.oneIn(10), r.oneIn(10)
	}
	if put.IgnoreValue {
		put.Value = rarely(r, 4, put.Value)
	}
	return put
}

func (r *requests) delete() *pb.DeleteRangeRequest {
	return &pb.DeleteRangeRequest{Key: r.key(), RangeEnd: rarely(r, 2, r.end()), PrevKv: r.oneIn(2)}
}

func (r *requests) compare() *pb.Compare {
	all := []*pb.Compare{
		{Target: pb.Compare_VERSION, TargetUnion: &pb.Compare_Version{Version: r.Int64N(4)}},
		{Target: pb.Compare_CREATE, TargetUnion: &pb.Compare_CreateRevision{CreateRevision: rarely(r, 2, r.someRevision())}},
		{Target: pb.Compare_MOD, TargetUnion: &pb.Compare_ModRevision{ModRevision: rarely(r, 2, r.someRevision())}},
		{Target: pb.Compare_VALUE, TargetUnion: &pb.Compare_Value{Value: r.value()}},
		{Target: pb.Compare_LEASE, TargetUnion: &pb.Compare_Lease{Lease: rarely(r, 2, r.lease())}},
	}
	compare := pick(r, all...)
	compare.Key, compare.RangeEnd, compare.Result = r.key(), rarely(r, 2, r.end()), pb.Compare_CompareResult(r.IntN(5))
	if r.oneIn(10) {
		compare.Target = pb.Compare_CompareTarget(r.IntN(6))
	}
	return compare
}

func (r *requests) txn(depth int) *pb.TxnRequest {
	txn := &pb.TxnRequest{}
	for range r.IntN(3) {
		txn.Compare = append(txn.Compare, r.compare())
	}
	for range r.IntN(4) {
		txn.Success = append(txn.Success, r.operation(depth))
	}
	for range r.IntN(3) {
		txn.Failure = append(txn.Failure, r.operation(depth))
	}
	if r.oneIn(30) {
		for size := 124 + r.IntN(6); len(txn.Failure) < size; {
			txn.Failure = append(txn.Failure, &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: []byte("a")}}})
		}
	}
	return txn
}

func (r *requests) operation(depth int) *pb.RequestOp {
	switch {
	case r.oneIn(200):
		return &pb.RequestOp{}
	case depth < 2 && r.oneIn(5):
		return &pb.RequestOp{Request: &pb.RequestOp_RequestTxn{RequestTxn: r.txn(depth + 1)}}
	case r.deleting && r.oneIn(3):
		return &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: r.delete()}}
	case r.oneIn(2):
		return &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: r.put()}}
	}
	return &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: r.read()}}
}

// streamed is a range to be read with RangeStream.
type streamed struct{ *pb.RangeRequest }

// next draws anything but a compaction, a watch or an alarm. Leases outlast the test.
func (r *requests) next() proto.Message {
	r.deleting = r.oneIn(2)
	switch n := r.IntN(100); {
	case n < 22:
		return r.read()
	case n < 26:
		read := r.read()
		if read.SortOrder == pb.RangeRequest_NONE {
			read.SortTarget = pb.RangeRequest_KEY // etcd would sort each of its chunks.
		}
		return streamed{read}
	case n < 50:
		return r.put()
	case n < 55:
		return r.delete()
	case n < 87:
		return r.txn(0)
	case n < 91:
		return &pb.LeaseGrantRequest{ID: r.lease(), TTL: pick[int64](r, 3600, 7200, 9_000_000_000, 9_000_000_001)}
	case n < 93:
		return &pb.LeaseRevokeRequest{ID: pick(r, 0, r.lease(), r.lease())}
	case n < 95:
		return &pb.LeaseKeepAliveRequest{ID: r.lease()}
	case n < 98:
		return &pb.LeaseTimeToLiveRequest{ID: r.lease(), Keys: r.oneIn(2)}
	case r.oneIn(10):
		return &pb.PutRequest{Key: r.key(), Value: bytes.Repeat([]byte{7}, 1536<<10)}
	}
	return &pb.LeaseLeasesRequest{}
}

// watch starts no later than three revisions from now.
func (r *requests) watch() *pb.WatchCreateRequest {
	watch := &pb.WatchCreateRequest{
		Key:           r.key(),
		RangeEnd:      r.end(),
		StartRevision: rarely(r, 2, min(r.someRevision(), r.revision+3)),
		PrevKv:        r.oneIn(2),
		Fragment:      r.oneIn(4),
	}
	for range rarely(r, 3, 1+r.IntN(2)) {
		watch.Filters = append(watch.Filters, pb.WatchCreateRequest_FilterType(r.IntN(3)))
	}
	return watch
}
