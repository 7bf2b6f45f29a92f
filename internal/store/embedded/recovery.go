package embedded

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/caddy-tollgate/tollgate/internal/store"
)

// AcceptLossName is the name of a file that an operator puts beside the store's, to have the
// next start go on with what is left of a damaged store. That start removes it.
const AcceptLossName = "tollgate.accept-loss"

// recovery judges the file and the log that a start has found. It writes nothing.
type recovery struct {
	found inspection
	// seal is read from the file, and sealed says that it describes the file as it is. It does not in a
	// file that a release with no seals has written to last.
	seal   seal
	sealed bool
	// base is the file's generation, pending the log's changes to it, and logged their size.
	base    generation
	pending changes
	logged  int

	// losses are certain, and doubts are what a crash could have left too.
	losses, doubts []string
}

func (r *recovery) noteLoss(name, how string)  { r.losses = append(r.losses, name+" "+how) }
func (r *recovery) noteDoubt(name, how string) { r.doubts = append(r.doubts, name+" "+how) }

// checkFile compares the file with its seal.
func (r *recovery) checkFile(v *view) error {
	r.base = v.generation()
	r.pending = make(changes)
	if r.found.metaDamaged {
		r.noteDoubt(FileName, "has a meta page that is damaged or torn")
	}
	stored := v.get(metaBucket, []byte(sealKey))
	seal, whole := decodeSeal(stored)
	r.seal = seal
	r.sealed = whole && seal.digest == r.found.digest
	if !whole {
		r.seal.store = rand.Uint64()
	}
	mismatch := whole && !r.sealed && r.found.tx <= seal.tx

	format := string(v.get(metaBucket, []byte(formatKey)))
	// bbolt makes a new file with a transaction for each meta page.
	isNew := r.found.tx < metaPages && r.found.digest == 0
	if isNew {
		return nil
	}
	switch {
	case mismatch:
		r.noteLoss(FileName, "has records that do not match its checksum")
	case format != "" && format != formatWhole && format != formatWithLog:
		return &store.FormatError{Store: "the store", Found: format, Known: formatVersion}
	case format == "" || (!whole && !isOfEarlierRelease(v)):
		r.noteLoss(FileName, "has lost its format or its checksum")
	}
	return nil
}

// isOfEarlierRelease reports whether metaBucket is as the releases with no seal wrote it.
func isOfEarlierRelease(v *view) bool {
	for key := range v.from(metaBucket, "") {
		if string(key) != formatKey && string(key) != logKey {
			return false
		}
	}
	needsLog := v.generation() != generation{}
	return needsLog == (string(v.get(metaBucket, []byte(formatKey))) == formatWithLog)
}

// checkLog takes in the log's changes, and checks that they are all there and are this file's.
func (r *recovery) checkLog(path string) error {
	needed := r.base != generation{}
	log, err := readLog(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if needed {
			r.noteLoss(LogName, "is missing, though the store did not stop cleanly")
		}
	case err != nil:
		return err
	case !needed:
		r.checkLeftover(log)
	case r.sealed:
		r.replayWithHead(log)
	default:
		r.replayEarlierRelease(log)
	}
	return nil
}

// checkLeftover checks a log that the file does not need. A crash leaves a log that is older than the file.
func (r *recovery) checkLeftover(log []byte) {
	head, whole := decodeLogHead(log)
	switch {
	case whole && (head.store != r.seal.store || head.tx > r.seal.tx):
		r.noteMismatch(head)
	case !whole && len(log) > logHeadSize:
		r.noteDoubt(LogName, "has changes that "+FileName+" does not expect")
	}
}

func (r *recovery) noteMismatch(head logHead) {
	switch {
	case head.store != r.seal.store:
		r.noteLoss(LogName, "belongs to another store than "+FileName)
	case head.tx > r.seal.tx:
		r.noteLoss(FileName, "is older than "+LogName)
	default:
		r.noteLoss(LogName, "does not follow from the last checkpoint of "+FileName)
	}
}

func (r *recovery) replayWithHead(log []byte) {
	if len(log) < logHeadSize {
		r.noteLoss(LogName, "is empty or cut short")
		return
	}
	head, whole := decodeLogHead(log)
	switch {
	case !whole && bytes.Contains(log[:logHeadSize], r.base[:]):
		r.noteDoubt(LogName, "has a head that is damaged or torn")
	case !whole:
		r.noteLoss(LogName, "has no head that can be read")
	case head.next == r.base: // the crash came at the end of a checkpoint
		head.acknowledged = 0
	case head.generation != r.base:
		r.noteMismatch(head)
		return
	}
	r.replay(log[logHeadSize:], head.acknowledged)
}

// replayEarlierRelease reads a log that does not say how long it should be.
func (r *recovery) replayEarlierRelease(log []byte) {
	if len(log) == 0 {
		r.noteDoubt(LogName, "is empty")
	}
	if _, whole := decodeLogHead(log); whole { // the earlier release has not yet written over it
		r.checkLeftover(log)
	}
	r.replay(log, 0)
}

// replay takes in the whole commits that commits starts with.
func (r *recovery) replay(commits []byte, acknowledged int) {
	for {
		commit := commitAt(commits[r.logged:], r.base)
		if commit == nil {
			break
		}
		c := make(changes)
		if c.decode(commit) != nil {
			r.noteLoss(LogName, "has a commit that cannot be read")
			return
		}
		r.pending.add(c)
		r.logged += commitHeader + len(commit)
	}
	// Only the last commit can be torn, since each was synced before the next was written.
	rest := commits[r.logged:]
	switch {
	case len(commits) < acknowledged:
		r.noteLoss(LogName, "is cut short")
	case r.logged < acknowledged || hasCommit(rest, r.base):
		r.noteLoss(LogName, "has a commit that fails its checksum")
	case startsLikeCommit(rest, r.base):
		r.noteDoubt(LogName, "has a last commit that is damaged or torn")
	}
}

// verdict refuses a store with losses, unless the operator has accepted them by creating the file
// at acceptPath. It returns what the operator is to be warned of.
func (r *recovery) verdict(acceptPath string) (warnings []string, err error) {
	if len(r.losses) == 0 {
		for _, doubt := range r.doubts {
			warnings = append(warnings, "the last changes before this start may be lost: "+doubt)
		}
		return warnings, nil
	}
	causes := strings.Join(slices.Concat(r.doubts, r.losses), "; ")
	if exists(acceptPath) {
		const accepted = "the store has lost data, and was started all the same because of " + AcceptLossName
		return []string{accepted + ": " + causes}, nil
	}
	return nil, fmt.Errorf("%w. Or, to go on with what is left, copy this directory and then create the file %s",
		damaged(causes), acceptPath)
}
