package e2e

func init() {
	scenarios = append(scenarios, &scenario{
		name: "drop responses", routes: []string{"DELETE /accounts/{id}/responses"},
		prepare: func(tr *trial) { tr.keyed("/stream/") },
		steps: func(tr *trial) {
			tr.until(tr.admin("DELETE", "accounts/"+tr.account+"/responses", ""), 200)
			tr.fact("the key is taken, and has no response", func() bool {
				resp := tr.Do(request{Path: tr.path("/stream/"), Key: tr.key.Secret, Idem: "k"})
				return resp.Code() == "idempotency_response_not_stored"
			})
		},
	})
}
