package history

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func sound() History {
	log := []Event{{2, "k", "a", ""}, {3, "k", "b", "a"}, {4, "k", "", "b"}, {5, "short", "c", ""}, {6, "short", "", "c"}}
	var watch []Sighting
	for _, event := range log {
		watch = append(watch, Sighting{event, 100}, Sighting{Event{Revision: event.Revision}, 100})
	}
	return History{
		Calls: []Call{
			{Input{Put, "k", "a", ""}, Output{Answered, true, "", 2}, 1, 2},
			{Input{Grant, "k", "", ""}, Output{Answered, true, "", 2}, 3, 4},
			{Input{PutLeased, "k", "b", ""}, Output{Fate: Unknown}, 5, 6},
			{Input{Get, "k", "", ""}, Output{Answered, true, "b", 3}, 7, 8},
			{Input{Get, "k", "", ""}, Output{Answered, true, "b", 3}, 9, 10},
			{Input{Revoke, "k", "", ""}, Output{Answered, true, "", 4}, 11, 12},
			{Input{Renew, "k", "", ""}, Output{Answered, false, "", 4}, 13, 14},
		},
		Watches:  [][]Sighting{watch},
		Promises: []Promise{{"short", 99}},
		Log:      log,
	}
}

func TestEachKindOfFaultInAHistoryIsFound(t *testing.T) {
	drawing := filepath.Join(t.TempDir(), "history.html")
	if err := sound().Check(drawing); err != nil {
		t.Fatal(err)
	}
	stale := func(h *History) { h.Calls[4].Output = Output{Answered, true, "a", 2} }
	for _, fault := range []struct {
		complaint string
		plant     func(*History)
	}{
		{"not shown linearizable", stale},
		{"revision went back", stale},
		{"not shown linearizable", func(h *History) { h.Calls[6].Output.OK = true }},
		{"does not match the log", func(h *History) { h.Calls[4].Output.Revision = 4 }},
		{"is not in the log", func(h *History) { h.Calls[0].Value = "lost" }},
		{"refused write", func(h *History) { h.Calls[2].Output.Fate = Refused }},
		{"ran twice", func(h *History) { h.Log = append(h.Log, Event{7, "k", "a", ""}) }},
		{"has a gap", func(h *History) { h.Log = h.Log[1:] }},
		{"wrong previous", func(h *History) { h.Log[1].Previous = "" }},
		{"in place of", func(h *History) { h.Watches[0] = slices.Delete(h.Watches[0], 2, 4) }},
		{"overtook", func(h *History) { h.Watches[0][1].Revision++ }},
		{"early", func(h *History) { h.Promises[0].Until = 101 }},
		{"never expired", func(h *History) { h.Promises[0].Key = "immortal" }},
	} {
		h := sound()
		fault.plant(&h)
		if err := h.Check(drawing); err == nil || !strings.Contains(err.Error(), fault.complaint) {
			t.Errorf("wanted a complaint of %q, got %v", fault.complaint, err)
		}
	}
}
