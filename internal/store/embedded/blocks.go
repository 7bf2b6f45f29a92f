package embedded

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
)

var (
	// blockBucket holds, by sequence number, each block's until, 1 if it is lifted, and its key.
	blockBucket = []byte("blocks")
	// blockKeyBucket holds the sequence number of each key.
	blockKeyBucket = []byte("block_keys")
	// blockExpiryBucket holds an until and a sequence number for each block that has one.
	blockExpiryBucket = []byte("block_expiries")
)

const blockHeader = 8 + 1

func bigEndian(n int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

// BlocksChanged implements abuse.Blocks. To read them costs too little to keep track.
func (*Store) BlocksChanged() bool { return true }

// WriteBlocks implements abuse.Blocks.
func (s *Store) WriteBlocks(ctx context.Context, blocks []abuse.Block) error {
	return s.writer.do(ctx, func(b *batch) error {
		// Callers can make soft blocks at will. An operator's are always taken.
		if len(blocks) > 0 && blocks[0].Soft && !blocks[0].Lifted {
			if err := b.admitSmall(); err != nil {
				return err
			}
		}
		log, keys := b.tx.Bucket(blockBucket), b.tx.Bucket(blockKeyBucket)
		log.FillPercent = 1
		for _, block := range blocks {
			key := []byte(block.Key())
			if old := keys.Get(key); old != nil {
				b.delete(log, old)
			}
			n, err := log.NextSequence()
			b.err = errors.Join(b.err, err)
			sequence, value := bigEndian(int64(n)), append(append(bigEndian(block.Until), 0), key...)
			if block.Lifted {
				value[blockHeader-1] = 1
			}
			b.put(log, sequence, value)
			b.put(keys, key, sequence)
			if block.Until != 0 {
				b.put(b.tx.Bucket(blockExpiryBucket), append(bigEndian(block.Until), sequence...), []byte{})
			}
		}
		return nil
	})
}

// ReadBlocks implements abuse.Blocks.
func (s *Store) ReadBlocks(ctx context.Context, after int64, n int) (blocks []abuse.Block, latest int64, err error) {
	var expired [][]byte
	err = s.db.View(func(tx *bolt.Tx) error {
		now, log := bigEndian(time.Now().UnixMilli()), tx.Bucket(blockBucket)
		expired = keysWhile(tx.Bucket(blockExpiryBucket), expireBatch, func(key []byte) bool { return bytes.Compare(key, now) < 0 })
		latest = int64(log.Sequence())
		c := log.Cursor()
		for k, v := c.Seek(bigEndian(after + 1)); k != nil && len(blocks) < n; k, v = c.Next() {
			if len(v) < blockHeader {
				return errors.New("the record of a block is damaged")
			}
			blocks = append(blocks, abuse.Block{
				Target: abuse.ParseKey(string(v[blockHeader:])), Until: int64(binary.BigEndian.Uint64(v)),
				Lifted: v[blockHeader-1] == 1, Sequence: int64(binary.BigEndian.Uint64(k)),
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
	log := b.tx.Bucket(blockBucket)
	for _, note := range expired {
		// A block that has been written again has another number.
		if value := log.Get(note[8:]); len(value) >= blockHeader {
			b.delete(b.tx.Bucket(blockKeyBucket), value[blockHeader:])
			b.delete(log, note[8:])
		}
		b.delete(b.tx.Bucket(blockExpiryBucket), note)
	}
	return nil
}
