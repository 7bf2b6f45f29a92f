package problem

// WithoutFinances returns a 402 with the same code, which names no invoice, amount, date or place to pay.
func (p *Problem) WithoutFinances() *Problem {
	return New(p.Status, p.Code, "This API key cannot be served now. The owner of its account can see why.")
}
