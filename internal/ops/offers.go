package ops

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/caddy-tollgate/tollgate/internal/account/plan"
)

// Offer is a plan or a pack that is for sale.
type Offer struct {
	Name string
	// Cost is empty if it is not known. The checkout shows it in any case.
	Cost    string
	Credits int64
	// Plan is nil for a pack.
	Plan *plan.Plan
	// Expires, unless zero, is how long after they are paid for a pack's credits expire.
	Expires time.Duration

	price string
}

// Offers is all that is for sale, smallest first.
type Offers struct {
	Plans, Packs []Offer
}

// ListOffersInput is the input of ListOffers.
type ListOffersInput struct {
	// Wait bounds the wait for Stripe to tell what the prices cost. The asking goes on in the background.
	Wait time.Duration
}

// ListOffers lists what is for sale.
func (s *Service) ListOffers(_ context.Context, actor Actor, in ListOffersInput) (Offers, error) {
	if err := actor.Require(KeyHolder); err != nil || !s.Sells() {
		return Offers{}, err
	}
	select {
	case <-s.Prices.asking.DoChan("", s.askForPrices):
	case <-time.After(in.Wait):
	}
	return s.offers(), nil
}

func (s *Service) offers() (offers Offers) {
	for _, p := range s.Plans.All() {
		if len(p.Prices) > 0 {
			offers.Plans = append(offers.Plans, s.newOffer(p.Name, p.Prices[0], p.Terms.Quota.Amount, p))
		}
	}
	for name, pack := range s.Plans.Packs {
		offer := s.newOffer(name, pack.Price, pack.Credits, nil)
		offer.Expires = pack.Expires
		offers.Packs = append(offers.Packs, offer)
	}
	smallestFirst := func(a, b Offer) int {
		return cmp.Or(cmp.Compare(a.Credits, b.Credits), cmp.Compare(a.Name, b.Name))
	}
	slices.SortFunc(offers.Plans, smallestFirst)
	slices.SortFunc(offers.Packs, smallestFirst)
	return offers
}

func (s *Service) newOffer(name, price string, credits int64, p *plan.Plan) Offer {
	return Offer{Name: name, Cost: s.Prices.get(price).cost, Credits: credits, Plan: p, price: price}
}

const (
	// keepPriceFor is how long a price's cost is shown before Stripe is asked again.
	keepPriceFor = 10 * time.Minute
	// retryPriceAfter keeps page loads from using up the operator's calls to Stripe while a lookup fails.
	retryPriceAfter = 5 * time.Second
)

// PriceCache holds what Stripe has said that the prices cost. The zero value is ready for use.
type PriceCache struct {
	asking singleflight.Group
	byName sync.Map // of cachedPrice
}

type cachedPrice struct {
	cost     string
	askAfter time.Time
}

func (c *PriceCache) get(name string) cachedPrice {
	value, _ := c.byName.Load(name)
	price, _ := value.(cachedPrice)
	return price
}

// askForPrices looks up each price that is due. If a lookup fails, the price keeps its last known cost.
func (s *Service) askForPrices() (any, error) {
	offers := s.offers()
	for _, offer := range slices.Concat(offers.Plans, offers.Packs) {
		if s.now().Before(s.Prices.get(offer.price).askAfter) {
			continue
		}
		cost, err := s.node.Stripe.Client.Describe(context.Background(), offer.price) // the client bounds its calls
		price := cachedPrice{cost: cost, askAfter: s.now().Add(keepPriceFor)}
		if err != nil {
			price = cachedPrice{cost: offer.Cost, askAfter: s.now().Add(retryPriceAfter)}
		}
		s.Prices.byName.Store(offer.price, price)
	}
	return nil, nil
}
