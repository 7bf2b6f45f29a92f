package redis

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/account/shard"
	"github.com/caddy-tollgate/tollgate/internal/limit"
)

var (
	writeBlocksScript = loadScript("audit", "clock", "write_blocks")
	readBlocksScript  = loadScript("clock", "read_blocks")
	beatScript        = loadScript("beat")
)

var blocksShard = shard.Of("blocks")

// blocksAnnouncement is sent on the channel of changes when blocks are written.
const blocksAnnouncement = "blocks"

// blocksCall lays out the keys that write_blocks.lua describes.
func (s *Store) blocksCall(script *script, args ...any) *call {
	sh := blocksShard
	return script.call(sh, []string{s.key(sh, "blocks"), s.key(sh, "blocks:until"), s.key(sh, "blocks:lifted"), s.key(sh, "blocks:latest")}, args...)
}

// WriteBlocks implements abuse.Blocks.
func (s *Store) WriteBlocks(ctx context.Context, blocks []abuse.Block) error {
	// A soft block is written during a request, and ends by itself.
	byOperator := len(blocks) > 0 && (!blocks[0].Soft || blocks[0].Lifted)
	var deadline int64
	if byOperator {
		var err error
		if deadline, err = s.deadline(ctx, blocksShard); err != nil {
			return err
		}
	}
	args := append(make([]any, 0, 3+3*len(blocks)), deadline, s.changesChannel(), blocksAnnouncement)
	for _, b := range blocks {
		args = append(args, b.Key(), b.Until, b.Lifted)
	}
	c := s.blocksCall(writeBlocksScript, args...)
	c.durable = byOperator
	return s.audited(ctx, c, s.operate)
}

// BlocksChanged implements abuse.Blocks.
func (s *Store) BlocksChanged() bool { return s.watch.blocksChanged.Swap(false) }

// ReadBlocks implements abuse.Blocks.
func (s *Store) ReadBlocks(ctx context.Context, after int64, n int) (blocks []abuse.Block, latest int64, err error) {
	c := s.blocksCall(readBlocksScript, after, n, time.Now().UnixMilli())
	if err := s.link.do(ctx, c); err != nil {
		return nil, 0, err
	}
	parts := c.texts()
	if len(parts)%4 != 1 {
		return nil, 0, c.unexpected()
	}
	number := func(text string) int64 {
		f, parseErr := strconv.ParseFloat(text, 64)
		err = errors.Join(err, parseErr)
		return int64(f)
	}
	for rest := parts[1:]; len(rest) > 0; rest = rest[4:] {
		blocks = append(blocks, abuse.Block{Target: abuse.ParseKey(rest[0]), Sequence: number(rest[1]), Until: number(rest[2]), Lifted: rest[3] == "1"})
	}
	latest = number(parts[0])
	return blocks, latest, err
}

// Beat implements abuse.Rhythms.
func (s *Store) Beat(ctx context.Context, counter limit.Counter, keep int) ([]int64, error) {
	sh := shard.Shard(counter[0])
	receipt, ttl := s.receipt(sh)
	c := beatScript.call(sh, []string{receipt, s.idKey(sh, "beats:", counter[1:])}, ttl, keep, abuse.RhythmIdle.Milliseconds())
	if err := s.link.do(ctx, c); err != nil {
		return nil, err
	}
	return appendDoubles(nil, c.text()), nil
}
