package grpcapi

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/txn"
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
	default:
		return codes.Internal, api.ErrorReason_ERROR_REASON_UNSPECIFIED
	}
}

// toStatus gives err its code and reason. An error of no known kind gets no
// reason, and so promises nothing.
func toStatus(err error) error {
	e := txn.AsError(err)
	code, reason := classify(e.Code)
	if code == codes.Internal && (errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)) {
		return status.FromContextError(err).Err()
	}
	s := status.New(code, validText(err.Error()))
	if reason == api.ErrorReason_ERROR_REASON_UNSPECIFIED {
		return s.Err()
	}
	info := &errdetails.ErrorInfo{Domain: "kvd", Reason: reason.String()}
	if e.Code == txn.CommitUnknown {
		info.Metadata = map[string]string{"transaction_id": e.ID.String()}
	}
	if detailed, err := s.WithDetails(info); err == nil {
		s = detailed
	}
	return s.Err()
}

// validText makes s fit for a protobuf string.
func validText(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
