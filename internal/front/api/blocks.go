package api

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
)

// MaxBlockValues bounds the values of one POST of blocks.
const MaxBlockValues = 2000

// Block is a block as the API shows it.
type Block struct {
	ID    string `json:"id"`
	Kind  string `json:"kind"`
	Value string `json:"value"`
	// Soft is set for one that a guard made.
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

// NewBlock is the body of a POST of blocks. It has Value, or for many at once, Values.
type NewBlock struct {
	Kind   string    `json:"kind"`
	Value  string    `json:"value,omitempty"`
	Values []string  `json:"values,omitempty"`
	TTL    *Duration `json:"ttl,omitempty"`
}

// Added is the answer to a POST of many blocks.
type Added struct {
	Added int `json:"added"`
}

func (api *API) addBlocks(r *http.Request) (any, error) {
	body, err := decode[NewBlock](r)
	if err != nil {
		return nil, err
	}
	values, until := body.Values, int64(0)
	if values == nil {
		values = []string{body.Value}
	} else if body.Value != "" || len(values) > MaxBlockValues {
		return nil, invalid("give value, or up to %d values", MaxBlockValues)
	}
	if body.TTL != nil {
		until, err = time.Now().Add(time.Duration(*body.TTL)).UnixMilli(), checkTTL(*body.TTL)
	}
	blocks := make([]abuse.Block, len(values))
	for i := 0; i < len(values) && err == nil; i++ {
		blocks[i].Until = until
		blocks[i].Target, err = abuse.NewTarget(abuse.Kind(body.Kind), values[i])
	}
	if err != nil {
		return nil, check(err)
	}
	if body.Values == nil {
		return viewBlock(blocks[0]), api.Blocks.Put(api.audited(r, "", blocks[0].ID(), body), blocks)
	}
	summary := struct {
		NewBlock
		Added
	}{NewBlock{Kind: body.Kind, TTL: body.TTL}, Added{len(blocks)}}
	return summary.Added, api.Blocks.Extend(api.audited(r, "", "", summary), blocks) // a feed must not shorten an operator's own block
}

func (api *API) listBlocks(r *http.Request) (Page[Block], error) {
	cursor, n, err := pageOf(r)
	if err != nil {
		return Page[Block]{}, err
	}
	after, err := strconv.ParseInt(cmp.Or(cursor, "0"), 10, 64)
	if err != nil {
		return Page[Block]{}, errBadCursor
	}
	blocks, _, err := api.Store.ReadBlocks(r.Context(), after, n)
	var next string
	if len(blocks) == n {
		next = strconv.FormatInt(blocks[n-1].Sequence, 10)
	}
	return newPage(slices.DeleteFunc(blocks, func(b abuse.Block) bool { return !b.InForce(time.Now()) }), next, viewBlock), err
}

func (api *API) liftBlock(r *http.Request) (Deleted, error) {
	target, ok := abuse.ParseID(r.PathValue("id"))
	if !ok {
		return Deleted{}, notFound("block")
	}
	err := api.Blocks.Lift(api.audited(r, target.Account(), target.ID(), nil), target)
	if errors.Is(err, abuse.ErrNotBlocked) {
		return Deleted{}, notFound("block")
	}
	if target.Soft {
		api.Forgive(r.Context(), target)
	}
	return Deleted{target.ID(), true}, err
}

// Shadow is the state of shadow mode.
type Shadow struct {
	Enabled bool `json:"enabled"`
	// Counts holds, by rule, what would have been done in the last 24 hours.
	Counts map[string]int64 `json:"counts"`
}

// ShadowChange is the body of a PUT of shadow.
type ShadowChange struct {
	Enabled *bool `json:"enabled"`
}

func (api *API) getShadow(r *http.Request) (Shadow, error) {
	rules := slices.Clone(abuse.GuardRules)
	for _, rule := range api.Rules {
		rules = append(rules, abuse.LimitRule(rule.Name))
	}
	counts, err := api.Shadow.Counts(r.Context(), rules)
	return Shadow{api.Shadow.Enabled(r.Context(), api.ShadowConfigured), counts}, err
}

func (api *API) putShadow(r *http.Request) (Shadow, error) {
	change, err := decode[ShadowChange](r)
	if err != nil {
		return Shadow{}, err
	}
	if change.Enabled == nil {
		return Shadow{}, invalid("give enabled, as true or false")
	}
	if err := api.Store.SetShadowSwitch(api.audited(r, "", "", change), abuse.Switch{Enabled: *change.Enabled, Configured: api.ShadowConfigured}); err != nil {
		return Shadow{}, err
	}
	return api.getShadow(r)
}

// listShadowEvents has the time of the last event of a page for its cursor.
func (api *API) listShadowEvents(r *http.Request) (Page[abuse.ShadowEvent], error) {
	cursor, n, err := pageOf(r)
	if err != nil {
		return Page[abuse.ShadowEvent]{}, err
	}
	before, err := time.Parse(time.RFC3339Nano, cursor)
	if err != nil && cursor != "" {
		return Page[abuse.ShadowEvent]{}, errBadCursor
	}
	events, err := api.Shadow.Events(r.Context())
	events = slices.DeleteFunc(events, func(e abuse.ShadowEvent) bool { return cursor != "" && !e.Time.Before(before) })
	var next string
	if len(events) > n {
		events, next = events[:n], events[n-1].Time.Format(time.RFC3339Nano)
	}
	return newPage(events, next, same), err
}
