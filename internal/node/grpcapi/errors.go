package grpcapi

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/protoadapt"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/txn"
)

// A status travels in trailers, of which many clients accept only 8 KiB.
const (
	maxStatusKeyBytes = 512
	maxStatusSteps    = 64
)

func classify(code txn.Code) (codes.Code, api.ErrorReason) {
	switch code {
	case txn.Invalid:
		return codes.InvalidArgument, api.ErrorReason_INVALID
	case txn.TooLarge:
		return codes.ResourceExhausted, api.ErrorReason_TOO_LARGE
	case txn.NotFound:
		return codes.NotFound, api.ErrorReason_KEY_NOT_FOUND
	case txn.Aborted:
		return codes.Aborted, api.ErrorReason_ABORTED
	case txn.ConditionFailed:
		return codes.FailedPrecondition, api.ErrorReason_CONDITION_FAILED
	case txn.CommitUnknown:
		return codes.Unknown, api.ErrorReason_COMMIT_UNKNOWN
	case txn.Unavailable, txn.Closed:
		return codes.Unavailable, api.ErrorReason_UNAVAILABLE
	case txn.TooOld:
		return codes.OutOfRange, api.ErrorReason_TOO_OLD
	case txn.TxDone:
		return codes.FailedPrecondition, api.ErrorReason_TRANSACTION_DONE
	case txn.AlreadyExists:
		return codes.AlreadyExists, api.ErrorReason_ALREADY_EXISTS
	case txn.WrongCluster:
		return codes.FailedPrecondition, api.ErrorReason_WRONG_CLUSTER
	case txn.NoSpace:
		return codes.ResourceExhausted, api.ErrorReason_NO_SPACE
	case txn.Refused:
		return codes.FailedPrecondition, api.ErrorReason_REFUSED
	case txn.Denied:
		return codes.PermissionDenied, api.ErrorReason_PERMISSION_DENIED
	default:
		return codes.Internal, api.ErrorReason_ERROR_REASON_UNSPECIFIED
	}
}

// StatusError gives err its gRPC code and its reason, for gRPC and for HTTP alike. An
// error of no known kind gets no reason, and so promises nothing.
func StatusError(err error) error {
	e := txn.AsError(err)
	code, reason := classify(e.Code)
	if code == codes.Internal && (errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)) {
		return status.FromContextError(err).Err()
	}
	s := status.New(code, validText(err.Error()))
	if reason == api.ErrorReason_ERROR_REASON_UNSPECIFIED {
		return s.Err()
	}
	details := []protoadapt.MessageV1{&errdetails.ErrorInfo{Domain: "kvd", Reason: reason.String(), Metadata: metadataOf(e)}}
	if len(e.Spans) > 0 {
		details = append(details, toTrace(e.Spans[max(0, len(e.Spans)-maxStatusSteps):]))
	}
	if detailed, err := s.WithDetails(details...); err == nil {
		s = detailed
	}
	return s.Err()
}

func metadataOf(e *txn.Error) map[string]string {
	fields := make(map[string]string)
	if e.Code == txn.CommitUnknown {
		fields["transaction_id"] = e.ID.String()
	}
	if e.Cause != txn.CauseOther || e.Code == txn.Aborted {
		fields["cause"] = e.Cause.String()
	}
	if len(e.Key) > 0 {
		fields["key"] = string(txn.AppendEscaped(nil, e.Key[:min(len(e.Key), maxStatusKeyBytes)]))
	}
	if len(e.Key) > maxStatusKeyBytes {
		fields["key_truncated"] = "true"
	}
	return fields
}

// validText makes s fit for a protobuf string.
func validText(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
