// Package storetest is the one suite that every store must pass.
package storetest

import (
	"errors"
	"testing"

	"github.com/caddy-tollgate/tollgate/internal/outbox"
	"github.com/caddy-tollgate/tollgate/internal/store"
)

// Open opens a store. A second call, after the first store is closed, opens the same data.
type Open func(*outbox.Router) store.Store

// Run runs the suite. fresh gives each test data of its own.
func Run(t *testing.T, fresh func(t *testing.T) Open) {
	t.Helper()
	for name, test := range map[string]func(*testing.T, store.Store){
		"AccountsAreCreatedChangedAndListed":       testAccounts,
		"ConcurrentUpdatesAreAllKept":              testConcurrentUpdates,
		"KeysAreFoundByHashAndID":                  testKeys,
		"ChangesShowAtOnceThroughTheCache":         testCacheFollowsChanges,
		"RotationKeepsTheOldKeyForItsOverlap":      testRotation,
		"InvoicesDecideTheStanding":                testInvoices,
		"LimiterAgreesWithAListOfTimestamps":       testLimiterProperty,
		"LimitIsExactUnderConcurrency":             testLimitConcurrently,
		"RequestSpendsAllLimitsOrNone":             testAllOrNone,
		"AdmissionCanBeTakenBackAndReset":          testUnspendAndReset,
		"SlotsAreExactAndSafeToRepeat":             testSlots,
		"OneOfManyClaimsWins":                      testOneClaimWins,
		"SettledResponseComesBackWhole":            testSettle,
		"OnlyTheOwnerReleasesRenewsOrSettles":      testOwnership,
		"LapsedLeaseIsUnknownUntilItsOwnerActs":    testLapse,
		"UnknownOperationsAreListedAndForgotten":   testUnknown,
		"CostIsSplitAndRefundedToItsPlaces":        testSplitAndRefund,
		"ChargeCountsInThePeriodOfItsHold":         testPeriodOfHold,
		"AmountsAreExactUpToTheCap":                testExactAmounts,
		"EachPartOfAReservationNeedsTheOneBefore":  testReserve,
		"SessionsAreDeletedByHandOrOnceExpired":    testSessions,
		"LinkAndFormWorkOnceAndSignInsExpire":      testSignIns,
		"SlowErasureLeavesNoRefusal":               testRefusalDuringAnErasure,
		"KeyQuotaCountsWhatIsHeldAndCharged":       testKeyQuota,
		"ErasureEndsOneLifeAndSparesTheNext":       testErasure,
		"AuditAndTombstonesExpire":                 testExpiryOfRecords,
		"ErasureIsCheckedAgainAfterAGrant":         testErasureAfterItsCheck,
		"KeyOfAnErasedAccountIsNotTakenForTheNext": testErasureBetweenLookups,
		"DroppedResponsesLeaveTheirKeysTaken":      testDropResponses,
		"CostLimitCountsHoldsAndForgetsCharges":    testCostLimit,
		"OnlyWhatIsLeftAndNotHeldExpires":          testCreditsExpire,
		"GrantsThatExpireAreBoundedAndRepeatable":  testLotsBound,
		"LabelsPastTheBoundCountAsOther":           testLabelsBound,
		"RecordsExpire":                            testExpiry,
		"LedgersAreListedInOrder":                  testLedgerAccounts,
		"HistoryHasEveryMonthAndGrant":             testHistories,
		"PastPlansAreKeptUntilAnErasure":           testPastPlans,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := fresh(t)(new(outbox.Router))
			defer closeStore(t, s)
			test(t, s)
		})
	}
	t.Run("LedgerAddsUpThroughFaults", func(t *testing.T) {
		t.Parallel()
		testLedgerProperty(t, fresh(t))
	})
	t.Run("EverythingOutlivesACleanStop", func(t *testing.T) {
		t.Parallel()
		testReopen(t, fresh(t))
	})
	t.Run("CountFollowsExpiryImportsRestartsAndErasure", func(t *testing.T) {
		t.Parallel()
		testHoldings(t, fresh(t))
	})
}

func closeStore(t *testing.T, s store.Store) {
	t.Helper()
	if err := s.Close(); err != nil {
		t.Error(err)
	}
}

// ok returns v, and panics on an error, which fails the test with its stack.
func ok[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got the error %v, want %v", got, want)
	}
}
