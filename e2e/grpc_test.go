package e2e

import (
	"context"
	"net"
	"strconv"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	grpchealth "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	rig "github.com/caddy-tollgate/tollgate/internal/testrig"
)

// grpcService ends each call with the code that the call names as its service.
type grpcService struct {
	grpchealth.UnimplementedHealthServer
	calls atomic.Int64
}

func (s *grpcService) Check(
	ctx context.Context, r *grpchealth.HealthCheckRequest,
) (*grpchealth.HealthCheckResponse, error) {
	s.calls.Add(1)
	if len(metadata.ValueFromIncomingContext(ctx, "header-first")) > 0 {
		_ = grpc.SendHeader(ctx, nil) // so that the status is a trailer
	}
	code, _ := strconv.Atoi(r.GetService())
	return new(grpchealth.HealthCheckResponse), status.Error(codes.Code(code), "as asked")
}

// startGRPC returns a Caddy in front of a gRPC server, and a function that calls it with metadata.
func startGRPC(
	t *testing.T, store, app, site string,
) (*rig.Caddy, *grpcService, func(codes.Code, ...string) *status.Status) {
	awayFromMidnight()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	server, service := grpc.NewServer(), new(grpcService)
	grpchealth.RegisterHealthServer(server, service)
	go func() { _ = server.Serve(listener) }() // ends with the test
	t.Cleanup(server.Stop)

	c := rig.StartCaddy(t, rig.Config{
		Global: "servers { protocols h1 h2 h2c }", Store: store, App: acmeKey + app,
		Site: site + "; reverse_proxy h2c://" + listener.Addr().String(),
	})
	conn, err := grpc.NewClient(c.Addr,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDisableRetry())
	rig.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return c, service, func(code codes.Code, pairs ...string) *status.Status {
		ctx := metadata.AppendToOutgoingContext(t.Context(), pairs...)
		check := &grpchealth.HealthCheckRequest{Service: strconv.Itoa(int(code))}
		_, err := grpchealth.NewHealthClient(conn).Check(ctx, check)
		return status.Convert(err)
	}
}

func TestGRPCCallIsJudgedByItsStatus(t *testing.T) {
	rig.EachStore(t, func(t *testing.T, store string) {
		c, service, call := startGRPC(t, store, "plan default { postpaid }",
			"api_auth; api_idempotency; api_meter { charge_on 2xx 409 }")
		used := 0
		for code, want := range map[codes.Code]struct {
			retry         codes.Code
			calls, charge int
		}{
			codes.OK:                {codes.OK, 1, 1},
			codes.NotFound:          {codes.NotFound, 1, 0},
			codes.AlreadyExists:     {codes.AlreadyExists, 1, 1},
			codes.Unavailable:       {codes.Unavailable, 2, 0},
			codes.ResourceExhausted: {codes.ResourceExhausted, 2, 0},
			codes.DeadlineExceeded:  {codes.FailedPrecondition, 1, 0},
		} {
			for _, form := range []string{"header-first", "trailers-only"} {
				unkeyed := []string{"authorization", "Bearer " + acme, form, "1"}
				rig.Equal(t, "the answer with no key", call(code, unkeyed...).Code(), code)

				withKey := append([]string{"idempotency-key", code.String() + form}, unkeyed...)
				before := service.calls.Load()
				rig.Equal(t, "the first answer", call(code, withKey...).Code(), code)
				rig.Equal(t, "the retry of "+code.String(), call(code, withKey...).Code(), want.retry)
				rig.Equal(t, "calls for "+code.String(), int(service.calls.Load()-before), want.calls)
				used += 2 * want.charge
				wantBooks(t, c, used, 0)
			}
		}
	})
}

func TestRefusalsReachAGRPCClientAsStatuses(t *testing.T) {
	t.Parallel()
	c, service, call := startGRPC(t, rig.Embedded, "errors caddy",
		`api_auth; @admin header Admin 1; api_require @admin { role admin }
			api_limit 1 1h; api_billing { url https://pay/é%20 }; api_meter`)
	key := []string{"authorization", "Bearer " + acme}
	for _, want := range []struct {
		pairs   []string
		code    codes.Code
		message string
	}{
		{nil, codes.Unauthenticated, "credentials_missing: "},
		{append([]string{"admin", "1"}, key...), codes.PermissionDenied, "forbidden: "},
		{key, codes.FailedPrecondition, "https://pay/é%20"},
		{key, codes.ResourceExhausted, "rate_limit"},
	} {
		got := call(codes.OK, want.pairs...)
		rig.Equal(t, got.Message(), got.Code(), want.code)
		rig.Contains(t, got.Message(), want.message)
	}
	rig.Equal(t, "calls", service.calls.Load(), 0)

	// A proxy that asks for permission would take a 200 for a yes.
	for _, method := range []string{"GET", "POST"} {
		c.Do(request{Method: method, Header: []string{"Content-Type", "application/grpc"}}).Want(401)
	}
}

func TestInterceptDoesNotTakeAGRPCRefusalForASuccess(t *testing.T) {
	t.Parallel()
	c, _, call := startGRPC(t, rig.Embedded, "",
		"route { intercept { @ok status 200; handle_response @ok { PROXY { method GET } } }; api_auth }")
	rig.Equal(t, "the code", call(codes.OK).Code(), codes.Unauthenticated)
	c.Upstream.WantDeliveries(0)
}
