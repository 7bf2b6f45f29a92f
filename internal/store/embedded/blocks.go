package embedded

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
)

const (
	// blockBucket holds, by sequence number, each block's until, 1 if it is lifted, and its key.
	blockBucket bucket = "blocks"
	// blockKeyBucket holds the sequence number of each key.
	blockKeyBucket bucket = "block_keys"
	// blockExpiryBucket holds an until and a sequence number for each block that has one.
	blockExpiryBucket bucket = "block_expiries"
)

const blockHeader = 8 + 1

func bigEndian(n int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

// BlocksChanged implements abuse.Blocks. To read them costs too little to keep track.
func (*Store) BlocksChanged() bool { return true }

// WriteBlocks implements abuse.Blocks.
func (s *Store) WriteBlocks(ctx context.Context, blocks []abuse.Block) error {
	audit := auditor(ctx)
	return s.writer.do(ctx, func(b *batch) error {
		// Callers can make soft blocks at will. An operator's are always taken.
		if len(blocks) > 0 && blocks[0].Soft && !blocks[0].Lifted {
			if err := b.admitSmall(); err != nil {
				return err
			}
		}
		audit(b)
		for _, block := range blocks {
			key := []byte(block.Key())
			b.delete(blockBucket, b.get(blockKeyBucket, key))
			sequence, value := b.nextKey(blockBucket), append(append(bigEndian(block.Until), 0), key...)
			if block.Lifted {
				value[blockHeader-1] = 1
			}
			b.put(blockBucket, sequence, value)
			b.put(blockKeyBucket, key, sequence)
			if block.Until != 0 {
				b.put(blockExpiryBucket, append(bigEndian(block.Until), sequence...), []byte{})
			}
		}
		return nil
	})
}

// ReadBlocks implements abuse.Blocks.
func (s *Store) ReadBlocks(ctx context.Context, after int64, n int) (blocks []abuse.Block, latest int64, err error) {
	var expired [][]byte
	err = s.db.read(func(v *view) error {
		now := bigEndian(time.Now().UnixMilli())
		expired = v.keysWhile(blockExpiryBucket, expireBatch, func(key []byte) bool { return bytes.Compare(key, now) < 0 })
		latest = int64(v.sequence(blockBucket))
		for key, value := range v.from(blockBucket, string(bigEndian(after+1))) {
			if len(blocks) == n {
				break
			}
			if len(value) < blockHeader {
				return errors.New("the record of a block is damaged")
			}
			blocks = append(blocks, abuse.Block{
				Target: abuse.ParseKey(string(value[blockHeader:])), Until: int64(binary.BigEndian.Uint64(value)),
				Lifted: value[blockHeader-1] == 1, Sequence: int64(binary.BigEndian.Uint64(key)),
			})
		}
		return nil
	})
	if len(expired) > 0 {
		_ = s.writer.do(ctx, func(b *batch) error { return forgetBlocks(b, expired) }) // or at the next read
	}
	return blocks, latest, err
}

func forgetBlocks(b *batch, expired [][]byte) error {
	for _, note := range expired {
		// A block that has been written again has another number.
		if value := b.get(blockBucket, note[8:]); len(value) >= blockHeader {
			b.delete(blockKeyBucket, value[blockHeader:])
			b.delete(blockBucket, note[8:])
		}
		b.delete(blockExpiryBucket, note)
	}
	return nil
}
