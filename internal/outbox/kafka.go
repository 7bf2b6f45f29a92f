package outbox

// KafkaOptions say where a Kafka sink publishes.
type KafkaOptions struct {
	Brokers []string
	Topic   string
	TLS     bool
	// Mechanism is empty for no SASL.
	Mechanism, User, Password string
}

// KafkaDriver makes Kafka sinks. It is in a package of its own, so that only those
// who use it compile its client.
type KafkaDriver interface {
	// Open checks the options, and does not connect.
	Open(KafkaOptions) (Sink, error)
}
