package ops

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/background/longwork"
)

type blockStore interface {
	ReadBlocks(ctx context.Context, after int64, n int) (blocks []abuse.Block, latest int64, err error)
	SetShadowSwitch(ctx context.Context, s abuse.Switch) error
}

// MaxBlockValues bounds the blocks that one call adds.
const MaxBlockValues = 2000

// Block keeps a caller out, wherever the config has api_guard.
type Block struct {
	ID    string `json:"id"`
	Kind  string `json:"kind" schema:"enum: [ip, agent, user, caller]"`
	Value string `json:"value"`
	// Made by a guard.
	Soft      bool       `json:"soft"`
	ExpiresAt *time.Time `json:"expires_at"`
}

func viewBlock(b abuse.Block) Block {
	view := Block{ID: b.ID(), Kind: string(b.Kind), Value: b.Value, Soft: b.Soft}
	if b.Until != 0 {
		view.ExpiresAt = timeOrNull(time.UnixMilli(b.Until))
	}
	return view
}

// NewBlock is a block that is to be added, or many.
type NewBlock struct {
	Kind  string `json:"kind" schema:"enum: [ip, agent, user]"`
	Value string `json:"value,omitempty"`
	// Up to 2,000, in place of value.
	Values []string  `json:"values,omitempty"`
	TTL    *Duration `json:"ttl,omitempty"`
}

func (n NewBlock) parse(now time.Time) (blocks []abuse.Block, err error) {
	values := n.Values
	if values == nil {
		values = []string{n.Value}
	} else if n.Value != "" || len(values) > MaxBlockValues {
		return nil, Invalidf("give value, or up to %d values", MaxBlockValues)
	}
	var until int64
	if n.TTL != nil {
		if err := checkTTL(*n.TTL); err != nil {
			return nil, check(err)
		}
		until = now.Add(time.Duration(*n.TTL)).UnixMilli()
	}
	for _, value := range values {
		target, err := abuse.NewTarget(abuse.Kind(n.Kind), value)
		if err != nil {
			return nil, check(err)
		}
		blocks = append(blocks, abuse.Block{Target: target, Until: until})
	}
	return blocks, nil
}

// Added is how many blocks have been added.
type Added struct {
	Added int `json:"added"`
}

// BlockOrCount is the block that was added for a value, or else the count of those added for a list of values.
type BlockOrCount struct {
	*Block
	*Added
}

// AddBlocksInput is the input of AddBlocks.
type AddBlocksInput struct {
	NewBlock `body:"json"`
}

// AddBlocks adds a block, or many.
func (s *Service) AddBlocks(ctx context.Context, actor Actor, in AddBlocksInput) (BlockOrCount, error) {
	blocks, inputErr := in.parse(s.now())
	if err := cmp.Or(actor.Require(Operator), inputErr); err != nil {
		return BlockOrCount{}, err
	}
	if in.Values == nil {
		ctx = s.audited(ctx, actor, in, change{target: blocks[0].ID(), details: in.NewBlock})
		return BlockOrCount{Block: new(viewBlock(blocks[0]))}, s.node.Blocks.Put(ctx, blocks)
	}
	summary := struct {
		NewBlock
		Added
	}{NewBlock{Kind: in.Kind, TTL: in.TTL}, Added{Added: len(blocks)}}
	// A list comes from a feed, which must not shorten an operator's own block.
	err := s.node.Blocks.Extend(s.audited(ctx, actor, in, change{details: summary}), blocks)
	return BlockOrCount{Added: &summary.Added}, err
}

// ListBlocksInput is the input of ListBlocks.
type ListBlocksInput struct {
	Paging
}

// ListBlocks lists the blocks that are in force.
func (s *Service) ListBlocks(ctx context.Context, actor Actor, in ListBlocksInput) (Page[Block], error) {
	if err := cmp.Or(actor.Require(Operator), in.validate()); err != nil {
		return Page[Block]{}, err
	}
	after, err := strconv.ParseInt(cmp.Or(in.position(), "0"), 10, 64)
	if err != nil {
		return Page[Block]{}, errBadCursor
	}
	blocks, _, err := s.blocks.ReadBlocks(longwork.Context(ctx), after, in.size())
	var next string
	if len(blocks) == in.size() {
		next = strconv.FormatInt(blocks[len(blocks)-1].Sequence, 10)
	}
	blocks = slices.DeleteFunc(blocks, func(b abuse.Block) bool { return !b.InForce(s.now()) })
	return newPage(mapped(blocks, viewBlock), next), err
}

// LiftBlockInput is the input of LiftBlock.
type LiftBlockInput struct {
	ID string `path:"id"`
}

// LiftBlock lifts a block. For a guard's block, it also clears the counts that led to it.
func (s *Service) LiftBlock(ctx context.Context, actor Actor, in LiftBlockInput) (Deleted, error) {
	if err := actor.Require(Operator); err != nil {
		return Deleted{}, err
	}
	target, ok := abuse.ParseID(in.ID)
	if !ok {
		return Deleted{}, notFound("block")
	}
	err := s.node.Blocks.Lift(s.audited(ctx, actor, in, change{account: target.Account(), target: target.ID()}), target)
	if errors.Is(err, abuse.ErrNotBlocked) {
		return Deleted{}, notFound("block")
	}
	if target.Soft {
		s.node.Forgive(ctx, target)
	}
	return deleted(target.ID()), err
}
