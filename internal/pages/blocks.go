package pages

import (
	"strconv"

	"github.com/caddy-tollgate/tollgate/internal/abuse"
	"github.com/caddy-tollgate/tollgate/internal/adminapi"
)

func (v *visit) blocks() {
	v.show("blocks", "Blocks and shadow mode", struct {
		Blocks adminapi.Page[adminapi.Block]
		Shadow adminapi.Shadow
		Events []abuse.ShadowEvent
	}{
		call[adminapi.Page[adminapi.Block]](v, "GET /blocks", query("limit", pageSize, "cursor", v.Query("cursor"))),
		call[adminapi.Shadow](v, "GET /shadow", query()),
		call[adminapi.Page[abuse.ShadowEvent]](v, "GET /shadow/events", query("limit", strconv.Itoa(recent))).Items,
	})
}

func (v *visit) addBlock() {
	block := adminapi.NewBlock{Kind: v.Field("kind"), Value: v.Field("value")}
	if v.Field("ttl") != "" {
		ttl, err := adminapi.ParseDuration(v.Field("ttl"))
		v.check("For how long", err)
		block.TTL = &ttl
	}
	call[adminapi.Block](v, "POST /blocks", body(block))
	v.redirect("/blocks", done("saved"))
}

func (v *visit) liftBlock() {
	call[adminapi.Deleted](v, "DELETE /blocks/{id}", query(), v.Field("block"))
	v.redirect("/blocks", done("saved"))
}

func (v *visit) switchShadow() {
	call[adminapi.Shadow](v, "PUT /shadow", body(adminapi.ShadowChange{Enabled: new(v.Field("enabled") == "true")}))
	v.redirect("/blocks", done("saved"))
}
