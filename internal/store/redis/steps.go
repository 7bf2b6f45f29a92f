package redis

import (
	"encoding/binary"
	"slices"
	"strings"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"

	"github.com/caddy-tollgate/tollgate/internal/account/shard"
)

// maxSteps bounds how long one script keeps Redis from its other clients.
const maxSteps = 64

// joiner turns the steps that share a pipeline into a few scripts, each of which reads the
// clock and leaves its receipt once. steps.lua is its other half.
type joiner struct {
	// crossSlot is the store's.
	crossSlot *atomic.Bool
	receipt   func(shard.Shard) (key string, ttl int64)
}

// joined is steps that are sent as one call.
type joined struct {
	call
	// steps holds, for each step, the calls that it stands for.
	steps [][]*call
}

// newStep returns a call with room for the keys and arguments of a usual step.
func newStep(script *script, sh shard.Shard) *call {
	return &call{script: script, shard: sh, keys: make([]string, 0, 12), args: make([]any, 0, 6)}
}

// stepError is Redis's answer to one step.
type stepError string

func (e stepError) Error() string { return string(e) }

// RedisError implements goredis.Error.
func (stepError) RedisError() {}

// run has execute run calls, with their steps joined, and gives each step its own result.
func (j *joiner) run(calls []*call, execute func([]*call)) {
	crossSlot := j.crossSlot.Load()
	sent, scripts := j.join(calls, crossSlot)
	execute(sent)
	var again []*call
	for _, s := range scripts {
		s.share()
		if !crossSlot && s.err != nil && goredis.HasErrorPrefix(s.err, "CROSSSLOT") { // a proxy in front of a Cluster
			j.crossSlot.Store(true)
			again = append(again, slices.Concat(s.steps...)...)
		}
	}
	if len(again) > 0 {
		j.run(again, execute)
	}
}

// join returns the calls to send, and those of them that are made of steps.
func (j *joiner) join(calls []*call, crossSlot bool) (sent []*call, scripts []*joined) {
	for i, c := range calls {
		if c.script == nil || !c.script.inSteps {
			sent = append(sent, c)
			continue
		}
		at := slices.IndexFunc(scripts, func(s *joined) bool {
			return s.script == c.script && len(s.steps) < maxSteps && (!crossSlot || s.shard == c.shard)
		})
		if at < 0 {
			at = len(scripts)
			scripts = append(scripts, &joined{call: call{shard: c.shard, script: c.script}})
			sent = append(sent, &scripts[at].call)
		}
		scripts[at].add(calls[i : i+1 : i+1])
	}
	for _, s := range scripts {
		s.layOut()
		if s.script == reserveScript {
			receipt, ttl := j.receipt(s.shard)
			s.keys, s.args = append(s.keys, receipt), append(s.args, ttl)
		}
	}
	return sent, scripts
}

// add adds a step of one call, or has an equal step stand for that call too.
func (s *joined) add(step []*call) {
	c := step[0]
	for i := 0; c.spend != nil && i < len(s.steps); i++ {
		if other := s.steps[i][0].spend; other != nil && other.Equal(*c.spend) {
			c.place = int64(len(s.steps[i]))
			s.steps[i] = append(s.steps[i], c)
			return
		}
	}
	c.place = 0
	s.steps = append(s.steps, step)
}

func (s *joined) layOut() {
	keys, args := 1, 2
	for _, step := range s.steps {
		keys, args = keys+len(step[0].keys), args+len(step[0].args)
	}
	s.keys, s.args = make([]string, 0, keys), make([]any, 1, args)
	layout := make([]byte, 0, 6*len(s.steps))
	for _, step := range s.steps {
		c := step[0]
		for _, n := range [...]int{len(c.keys), len(c.args), len(step)} {
			layout = binary.BigEndian.AppendUint16(layout, uint16(n))
		}
		s.keys = append(s.keys, c.keys...)
		s.args = append(s.args, c.args...)
		s.durable = s.durable || c.durable
	}
	s.args[0] = layout
}

// share gives each call the result of its step.
func (s *joined) share() {
	replies, _ := s.reply.([]any)
	if s.err == nil && len(replies) != len(s.steps) {
		s.err = s.unexpected()
	}
	for i, step := range s.steps {
		for _, c := range step {
			c.err, c.unreplicated = s.err, s.unreplicated
			c.mayHaveRun = c.mayHaveRun || s.mayHaveRun
			if s.err != nil {
				continue
			}
			c.reply = replies[i]
			if message, failed := strings.CutPrefix(c.text(), "error "); failed {
				c.err = stepError(message)
			}
			c.conclude()
		}
	}
}
