package pages

import (
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/front/api"
)

func (v *visit) blocks() {
	v.show("blocks", "Blocks and shadow mode", struct {
		Blocks api.Page[api.Block]
		Shadow api.Shadow
		Events []abuse.ShadowEvent
	}{
		call[api.Page[api.Block]](v, "GET /blocks", query("limit", pageSize, "cursor", v.Query("cursor"))),
		call[api.Shadow](v, "GET /shadow", query()),
		call[api.Page[abuse.ShadowEvent]](v, "GET /shadow/events", query("limit", strconv.Itoa(recent))).Items,
	})
}

func (v *visit) addBlock() {
	block := api.NewBlock{Kind: v.Field("kind"), Value: v.Field("value")}
	if v.Field("ttl") != "" {
		ttl, err := api.ParseDuration(v.Field("ttl"))
		v.check("For how long", err)
		block.TTL = &ttl
	}
	call[api.Block](v, "POST /blocks", body(block))
	v.redirect("/blocks", done("saved"))
}

func (v *visit) liftBlock() {
	call[api.Deleted](v, "DELETE /blocks/{id}", query(), v.Field("block"))
	v.redirect("/blocks", done("saved"))
}

func (v *visit) switchShadow() {
	call[api.Shadow](v, "PUT /shadow", body(api.ShadowChange{Enabled: new(v.Field("enabled") == "true")}))
	v.redirect("/blocks", done("saved"))
}
