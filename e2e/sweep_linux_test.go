package e2e

import (
	"testing"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

func TestSweepEmbedded(t *testing.T) {
	// A kill loses nothing that has been written, so only the write of the root divides before from after.
	s := newSweep(t, func(call rig.Call) []rig.Fault {
		return map[string][]rig.Fault{
			rig.WriteData: {rig.Failed, rig.Torn},
			rig.SyncData:  {rig.Failed},
			rig.WriteRoot: {rig.Failed, rig.Torn, rig.TornAndKilled},
			rig.SyncRoot:  {rig.Failed, rig.Slow, rig.KilledBefore},
		}[call.Name]
	})
	workers := make([]*worker, 24)
	for i := range workers {
		workers[i] = s.newWorker()
		rig.TapDisk(t, workers[i].Caddy, workers[i].judge)
	}
	share(workers, workers, func(_, w *worker) { w.Start() })
	s.run(workers)
}

func init() {
	tapDisk = func(x *chaos, node *rig.Caddy) {
		rig.TapDisk(x.t, node, x.judge)
		x.tapFaults(rig.WriteData, rig.Failed, rig.Torn)
		x.tapFaults(rig.SyncData, rig.Failed)
		x.tapFaults(rig.WriteRoot, rig.Failed, rig.Torn)
		x.tapFaults(rig.SyncRoot, rig.Failed, rig.Slow)
	}
}
