package e2e

import (
	"sync/atomic"
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestSweepEmbedded(t *testing.T) {
	// A kill loses nothing that has been written, so only the write of the log or of the root
	// divides before from after.
	s := newSweep(t, func(call rig.Call) []rig.Fault {
		return map[string][]rig.Fault{
			rig.WriteLog:  {rig.Torn, rig.TornAndKilled},
			rig.SyncLog:   {rig.Failed, rig.Slow, rig.KilledBefore},
			rig.WriteHead: {rig.Torn},
			rig.SyncHead:  {rig.Failed},
			rig.WriteData: {rig.Failed, rig.Torn},
			rig.SyncData:  {rig.Failed},
			rig.WriteRoot: {rig.Failed, rig.Torn, rig.TornAndKilled},
			rig.SyncRoot:  {rig.Failed, rig.KilledBefore},
		}[call.Name]
	})
	var logFails atomic.Bool
	workers := make([]*worker, sweepWorkers)
	for i := range workers {
		workers[i] = s.newWorker()
		rig.TapDisk(t, workers[i].Caddy, workers[i].judgeDisk(&logFails))
	}
	share(workers, workers, func(_, w *worker) { w.Start() })
	s.run(workers)
	logFails.Store(true)
	s.run(workers)
}

// judgeDisk has faults strike the log. With logFails, each commit of a scenario's steps fails
// there instead, and faults strike the checkpoint that makes up for it, with what the log had
// from before. The checkpoints that come by the clock are in no scenario.
func (w *worker) judgeDisk(logFails *atomic.Bool) func(rig.Call) rig.Verdict {
	var makingUp atomic.Bool
	return func(call rig.Call) (v rig.Verdict) {
		w.mu.Lock()
		armed := w.armed != nil
		w.mu.Unlock()
		switch ofLog := call.Name == rig.WriteLog || call.Name == rig.SyncLog; {
		case ofLog && !logFails.Load():
			v = w.judge(call)
		case call.Name == rig.WriteLog && armed:
			makingUp.Store(true)
			v = rig.Verdict{Fault: rig.Failed, Over: func() {}}
		case !ofLog && makingUp.Load():
			v = w.judge(call)
			makingUp.Store(call.Name != rig.SyncRoot && v.Fault == "")
		}
		return v
	}
}

func init() {
	tapDisk = func(x *chaos, node *rig.Caddy) {
		rig.TapDisk(x.t, node, x.judge)
		x.tapFaults(rig.WriteLog, rig.Failed, rig.Torn)
		x.tapFaults(rig.SyncLog, rig.Failed, rig.Slow)
		x.tapFaults(rig.WriteHead, rig.Failed, rig.Torn)
		x.tapFaults(rig.SyncHead, rig.Failed)
		x.tapFaults(rig.WriteData, rig.Failed, rig.Torn)
		x.tapFaults(rig.SyncData, rig.Failed)
		x.tapFaults(rig.WriteRoot, rig.Failed, rig.Torn)
		x.tapFaults(rig.SyncRoot, rig.Failed, rig.Slow)
	}
}
