// Package history judges what clients saw of a cluster: their calls, their watches and their leases.
package history

import (
	"maps"
	"slices"

	"github.com/anishathalye/porcupine"
)

// Kind is what a call asks for. Each key has a lease of its own, which lasts until it is revoked.
type Kind string

const (
	Get       Kind = "get"
	Put       Kind = "put"
	PutLeased Kind = "put leased"
	Swap      Kind = "swap"
	Delete    Kind = "delete"
	Grant     Kind = "grant"
	Renew     Kind = "renew"
	Revoke    Kind = "revoke"
)

// Input is a call. No two calls write the same value, and the empty value stands for an absent key.
type Input struct {
	Kind                 Kind
	Key, Value, Expected string
}

// Fate is what the client learnt of a call.
type Fate int

const (
	Answered Fate = iota
	// Refused means that the server said that the call did not run.
	Refused
	// Unknown means that the call may take effect at any later time, or never.
	Unknown
)

// Output is the answer to a call.
type Output struct {
	Fate Fate
	// OK says that a conditional call found what it needs.
	OK bool
	// Value is what the key held before the call, for those that report it.
	Value string
	// Revision is that of the response's header, and zero after an error.
	Revision int64
}

type state struct {
	value           string
	granted, leased bool
}

// run is the specification: what a call does, and what it answers.
func (s state) run(in Input) (next state, ok bool, value string) {
	switch {
	case in.Kind == Get:
		return s, true, s.value
	case in.Kind == Put, in.Kind == Swap && s.value == in.Expected:
		return state{in.Value, s.granted, false}, true, s.value
	case in.Kind == Swap:
		return s, false, s.value
	case in.Kind == PutLeased && s.granted:
		return state{in.Value, true, true}, true, s.value
	case in.Kind == Delete:
		return state{"", s.granted, false}, true, s.value
	case in.Kind == Grant:
		return state{s.value, true, s.leased}, !s.granted, ""
	case in.Kind == Revoke && s.leased:
		return state{}, true, ""
	case in.Kind == Revoke:
		return state{value: s.value}, s.granted, ""
	}
	return s, s.granted, ""
}

var model = porcupine.Model{
	Partition: func(operations []porcupine.Operation) [][]porcupine.Operation {
		byKey := map[string][]porcupine.Operation{}
		for _, operation := range operations {
			key := operation.Input.(Input).Key
			byKey[key] = append(byKey[key], operation)
		}
		return slices.Collect(maps.Values(byKey))
	},
	Init: func() any { return state{} },
	Step: func(before, input, output any) (bool, any) {
		next, ok, value := before.(state).run(input.(Input))
		out := output.(Output)
		return out.Fate == Unknown || out.OK == ok && out.Value == value, next
	},
}
