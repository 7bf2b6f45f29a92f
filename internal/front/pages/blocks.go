package pages

import (
	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/ops"
)

func (v *visit) blocks() {
	v.show("blocks", "Blocks and shadow mode", struct {
		Blocks ops.Page[ops.Block]
		Shadow ops.Shadow
		Events []abuse.ShadowEvent
	}{
		Blocks: call(v, v.ops.ListBlocks, ops.ListBlocksInput{Paging: v.paging("cursor", longList)}),
		Shadow: call(v, v.ops.GetShadow, ops.GetShadowInput{}),
		Events: call(v, v.ops.ListShadowEvents, ops.ListShadowEventsInput{Paging: ops.Paging{Limit: shortList}}).Items,
	})
}

func (v *visit) addBlock() {
	block := ops.NewBlock{Kind: v.Field("kind"), Value: v.Field("value")}
	if text := v.Field("ttl"); text != "" {
		block.TTL = new(parseField(v, "For how long", text, ops.ParseDuration))
	}
	call(v, v.ops.AddBlocks, ops.AddBlocksInput{NewBlock: block})
}

func (v *visit) liftBlock() {
	call(v, v.ops.LiftBlock, ops.LiftBlockInput{ID: v.Field("block")})
}

func (v *visit) switchShadow() {
	change := ops.ShadowChange{Enabled: new(v.Field("enabled") == "true")}
	call(v, v.ops.SwitchShadow, ops.SwitchShadowInput{ShadowChange: change})
}
