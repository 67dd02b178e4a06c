package history

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/anishathalye/porcupine"
)

// Call is one request, with its times since the test began.
type Call struct {
	Input
	Output   Output
	Began    time.Duration
	Returned time.Duration
}

// Event is one change to a key. The value of a delete is empty.
type Event struct {
	Revision             int64
	Key, Value, Previous string
}

// Sighting is an event that a watch delivered or, without a key, a report of progress.
type Sighting struct {
	Event
	At time.Duration
}

// Promise is a key on a short lease, with the time until which an acknowledged grant or renewal holds.
type Promise struct {
	Key   string
	Until time.Duration
}

// History is all that was seen of one run.
type History struct {
	Calls []Call
	// Watches each began at the first revision, on every key.
	Watches  [][]Sighting
	Promises []Promise
	// Log is every change, as read after the run. Each revision changes one key.
	Log []Event
}

// Check returns what is wrong with the history. If the calls are not linearizable, it draws them in a file.
func (h History) Check(drawing string) error {
	return errors.Join(h.checkLog(), h.checkRevisions(), h.checkWatches(), h.checkLinearizable(drawing))
}

// written finds the revision of each value that is in the log.
func (h History) written() map[string]int64 {
	revisions := map[string]int64{}
	for _, event := range h.Log {
		revisions[event.Value] = event.Revision
	}
	return revisions
}

// checkLog holds the log against itself, and against the revisions that calls were told.
func (h History) checkLog() error {
	written, byKey := h.written(), map[string][]Event{}
	valueAt := func(key string, revision int64) string {
		events := byKey[key]
		if i := sort.Search(len(events), func(i int) bool { return events[i].Revision > revision }); i > 0 {
			return events[i-1].Value
		}
		return ""
	}
	for i, event := range h.Log {
		switch {
		case event.Revision != int64(i)+2:
			return fmt.Errorf("the log has a gap before %+v", event)
		case event.Value != "" && written[event.Value] != event.Revision:
			return fmt.Errorf("a write ran twice: %+v", event)
		case event.Previous != valueAt(event.Key, event.Revision):
			return fmt.Errorf("wrong previous value in %+v", event)
		}
		byKey[event.Key] = append(byKey[event.Key], event)
	}
	for _, call := range h.Calls {
		out, writes := call.Output, call.Input.Value != ""
		switch {
		case writes && out.Fate == Answered && out.OK && written[call.Value] != out.Revision:
			return fmt.Errorf("an acknowledged write is not in the log at its revision: %+v", call)
		case writes && out.Fate != Unknown && !out.OK && written[call.Value] != 0:
			return fmt.Errorf("a refused write is in the log: %+v", call)
		case call.Kind == Get && out.Fate == Answered && out.Value != valueAt(call.Key, out.Revision):
			return fmt.Errorf("a read does not match the log at its revision: %+v", call)
		}
	}
	return nil
}

// checkRevisions orders calls across keys, which the model takes one at a time.
func (h History) checkRevisions() error {
	calls := slices.DeleteFunc(slices.Clone(h.Calls), func(call Call) bool { return call.Output.Revision == 0 })
	slices.SortFunc(calls, func(a, b Call) int { return cmp.Compare(a.Output.Revision, b.Output.Revision) })
	var lastBegun, lastBegunBelow Call
	for i, call := range calls {
		if i > 0 && calls[i-1].Output.Revision < call.Output.Revision {
			lastBegunBelow = lastBegun
		}
		if lastBegunBelow.Began > call.Returned {
			return fmt.Errorf("the revision went back from %+v to %+v", call, lastBegunBelow)
		}
		if call.Began > lastBegun.Began {
			lastBegun = call
		}
	}
	return nil
}

func (h History) checkWatches() error {
	firstSeenGone := map[string]time.Duration{}
	for _, watch := range h.Watches {
		rest := h.Log
		for _, seen := range watch {
			switch {
			case seen.Key == "" && len(rest) > 0 && seen.Revision >= rest[0].Revision:
				return fmt.Errorf("progress to %d overtook %+v", seen.Revision, rest[0])
			case seen.Key == "":
				continue
			case len(rest) == 0 || seen.Event != rest[0]:
				return fmt.Errorf("a watch delivered %+v in place of %+v", seen.Event, rest[:min(1, len(rest))])
			}
			rest = rest[1:]
			if at, known := firstSeenGone[seen.Key]; seen.Value == "" && (!known || seen.At < at) {
				firstSeenGone[seen.Key] = seen.At
			}
		}
	}
	for _, promise := range h.Promises {
		if at, gone := firstSeenGone[promise.Key]; !gone {
			return fmt.Errorf("the lease of %s never expired", promise.Key)
		} else if at < promise.Until {
			return fmt.Errorf("the lease of %s expired %v early", promise.Key, promise.Until-at)
		}
	}
	return nil
}

func (h History) checkLinearizable(drawing string) error {
	written := h.written()
	var operations []porcupine.Operation
	for _, call := range h.Calls {
		operation := porcupine.Operation{Input: call.Input, Output: call.Output, Call: int64(call.Began), Return: int64(call.Returned)}
		// Each open call doubles the search, so those that are known to have changed nothing are left out.
		idle := call.Kind == Get || call.Kind == Renew || call.Value != "" && written[call.Value] == 0
		switch fate := call.Output.Fate; {
		case fate == Refused, fate == Unknown && idle:
			continue
		case fate == Unknown:
			operation.Return = math.MaxInt64
		}
		operations = append(operations, operation)
	}
	result, details := porcupine.CheckOperationsVerbose(model, operations, time.Minute)
	if result == porcupine.Ok {
		return nil
	}
	drawn := porcupine.VisualizePath(model, details, drawing)
	return errors.Join(fmt.Errorf("the calls are not shown linearizable (%s); see %s", result, drawing), drawn)
}
