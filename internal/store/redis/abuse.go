package redis

import (
	"context"
	"errors"
	"slices"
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
	keys := []string{
		s.key(blocksShard, "blocks"),
		s.key(blocksShard, "blocks:until"),
		s.key(blocksShard, "blocks:lifted"),
		s.key(blocksShard, "blocks:latest"),
	}
	return script.call(blocksShard, keys, args...)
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
	args := []any{deadline, s.changesChannel(), blocksAnnouncement}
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
	const fieldsPerBlock = 4
	parts := c.texts()
	if len(parts)%fieldsPerBlock != 1 {
		return nil, 0, c.unexpected()
	}
	for fields := range slices.Chunk(parts[1:], fieldsPerBlock) {
		sequence, sequenceErr := parseScore(fields[1])
		until, untilErr := parseScore(fields[2])
		if err := errors.Join(sequenceErr, untilErr); err != nil {
			return nil, 0, err
		}
		blocks = append(blocks, abuse.Block{
			Target:   abuse.ParseKey(fields[0]),
			Sequence: sequence,
			Until:    until,
			Lifted:   fields[3] == "1",
		})
	}
	latest, err = parseScore(parts[0])
	return blocks, latest, err
}

// parseScore reads a whole number that a sorted set has kept as a double, and may write with an exponent.
func parseScore(text string) (int64, error) {
	score, err := strconv.ParseFloat(text, 64)
	return int64(score), err
}

// NoteRequest implements abuse.Rhythms.
func (s *Store) NoteRequest(ctx context.Context, counter limit.Counter, keep int) ([]int64, error) {
	sh := shard.Shard(counter[0])
	receipt, ttl := s.receipt(sh)
	keys := []string{receipt, s.idKey(sh, "beats:", counter[1:])}
	c := beatScript.call(sh, keys, ttl, keep, abuse.RhythmIdle.Milliseconds())
	if err := s.link.do(ctx, c); err != nil {
		return nil, err
	}
	return unpackDoubles(c.text()), nil
}
