package e2e

import (
	"context"
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
	_ "github.com/caddy-tollgate/tollgate/kafka"
)

func startKafka(t *testing.T, addr string, opts ...kfake.Opt) *kfake.Cluster {
	t.Helper()
	port, _ := strconv.Atoi(rig.Port(addr))
	broker, err := kfake.NewCluster(append(opts, kfake.Ports(port), kfake.SeedTopics(3, "events"))...)
	rig.Must(t, err)
	t.Cleanup(broker.Close)
	return broker
}

func TestKafkaGetsOneRecordAnEventOnceItIsUp(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		addr := rig.FreeAddr(t)
		c := startMetered(t, store, postpaid+"events kafka "+addr+" { topic events; retries 0 }", meteredSite)
		rig.AtOnce(10, func(int) *rig.Response { return c.Do(request{Key: acme}) })
		broker := startKafka(t, addr)
		broker.ControlKey(int16(kmsg.Produce), func(r kmsg.Request) (kmsg.Response, error, bool) {
			var batch kmsg.RecordBatch
			produce := r.(*kmsg.ProduceRequest)
			err := batch.ReadFrom(produce.Topics[0].Partitions[0].Records)
			if err != nil || produce.Acks != -1 || batch.ProducerID < 0 {
				t.Errorf("acks %d, producer %d, error %v", produce.Acks, batch.ProducerID, err)
			}
			return nil, nil, false
		})
		awaitDrained(t, c)

		consumer, err := kgo.NewClient(kgo.SeedBrokers(addr), kgo.ConsumeTopics("events"))
		rig.Must(t, err)
		defer consumer.Close()
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		defer cancel()
		for ids := make(map[string]bool); len(ids) < 10; {
			fetches := consumer.PollFetches(ctx)
			rig.Must(t, fetches.Err())
			for _, record := range fetches.Records() {
				var e event
				rig.Must(t, json.Unmarshal(record.Value, &e))
				rig.Equal(t, "the record", string(record.Key)+" "+e.Type, "acme tollgate.usage.recorded")
				ids[e.ID] = true
			}
		}
	})
}

func TestRecordThatKafkaRefusesIsDead(t *testing.T) {
	t.Parallel()
	addr := rig.FreeAddr(t)
	broker := startKafka(t, addr)
	broker.ControlKey(int16(kmsg.Produce), func(r kmsg.Request) (kmsg.Response, error, bool) {
		produce := r.(*kmsg.ProduceRequest)
		resp, topic := produce.ResponseKind().(*kmsg.ProduceResponse), produce.Topics[0]
		resp.Topics = []kmsg.ProduceResponseTopic{{
			Topic: topic.Topic, TopicID: topic.TopicID,
			Partitions: []kmsg.ProduceResponseTopicPartition{
				{Partition: topic.Partitions[0].Partition, ErrorCode: kerr.InvalidRecord.Code},
			},
		}}
		return resp, nil, true
	})
	c := startMetered(t, rig.Embedded, postpaid+"events kafka "+addr+" { topic events; retries 0 }", meteredSite)
	for range 2 {
		c.Do(request{Key: acme}).Want(200)
		awaitDrained(t, c)
	}
	rig.Equal(t, "dead letters", strings.Count(c.Tollgate("events", "dead"), "INVALID_RECORD"), 1)
}

func TestKafkaIsUsedAgainOnceItsACLIsMended(t *testing.T) {
	t.Parallel()
	addr := rig.FreeAddr(t)
	startKafka(t, addr).ControlKey(int16(kmsg.InitProducerID), func(r kmsg.Request) (kmsg.Response, error, bool) {
		resp := r.ResponseKind().(*kmsg.InitProducerIDResponse)
		resp.ErrorCode = kerr.ClusterAuthorizationFailed.Code
		return resp, nil, true // this once
	})
	c := startMetered(t, rig.Embedded, postpaid+"events kafka "+addr+" { topic events }", meteredSite)
	c.Do(request{Key: acme}).Want(200)
	awaitDrained(t, c)
	rig.Contains(t, c.Log(), "CLUSTER_AUTHORIZATION_FAILED")
}
