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
	// blockBucket holds, by sequence number, each block's end, 1 if it is lifted, and its key.
	blockBucket bucket = "blocks"
	// blockKeyBucket holds the sequence number of each key.
	blockKeyBucket bucket = "block_keys"
	// blockExpiryBucket has a key for each block that ends: its end, and then its sequence number.
	blockExpiryBucket bucket = "block_expiries"
)

const blockHeader = 8 + 1

func bigEndian(n int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

// encodeBlock returns a value of blockBucket.
func encodeBlock(block abuse.Block) []byte {
	var lifted byte
	if block.Lifted {
		lifted = 1
	}
	value := append(bigEndian(block.Until), lifted)
	return append(value, block.Key()...)
}

// decodeBlock reads a key and a value of blockBucket.
func decodeBlock(sequence, value []byte) (abuse.Block, error) {
	if len(value) < blockHeader {
		return abuse.Block{}, errors.New("the record of a block is damaged")
	}
	return abuse.Block{
		Target:   abuse.ParseKey(string(value[blockHeader:])),
		Until:    int64(binary.BigEndian.Uint64(value)),
		Lifted:   value[blockHeader-1] == 1,
		Sequence: int64(binary.BigEndian.Uint64(sequence)),
	}, nil
}

// BlocksChanged implements abuse.Blocks. Reading the blocks costs too little to keep track of changes.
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
			sequence := b.nextKey(blockBucket)
			b.put(blockBucket, sequence, encodeBlock(block))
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
		hasEnded := func(key []byte) bool { return bytes.Compare(key, now) < 0 }
		expired = v.keysWhile(blockExpiryBucket, expireBatch, hasEnded)
		latest = int64(v.sequence(blockBucket))
		for key, value := range v.from(blockBucket, string(bigEndian(after+1))) {
			if len(blocks) == n {
				break
			}
			block, err := decodeBlock(key, value)
			if err != nil {
				return err
			}
			blocks = append(blocks, block)
		}
		return nil
	})
	if len(expired) > 0 {
		_ = s.writer.do(ctx, func(b *batch) error { return forgetBlocks(b, expired) }) // or at the next read
	}
	return blocks, latest, err
}

// forgetBlocks deletes blocks by their keys in blockExpiryBucket.
func forgetBlocks(b *batch, expired [][]byte) error {
	for _, expiryKey := range expired {
		// A block that has been written again has another number, and so is not found.
		sequence := expiryKey[8:]
		if value := b.get(blockBucket, sequence); len(value) >= blockHeader {
			b.delete(blockKeyBucket, value[blockHeader:])
			b.delete(blockBucket, sequence)
		}
		b.delete(blockExpiryBucket, expiryKey)
	}
	return nil
}
