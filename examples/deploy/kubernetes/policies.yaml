# This is a copy of ../cedar/orders.cedar. To renew it, run in the folder above:
#   kubectl create configmap orders-mcp-policies --from-file=cedar/orders.cedar \
#     --dry-run=client -o yaml > kubernetes/policies.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: orders-mcp-policies
data:
  orders.cedar: |
    @id("support-helps")
    permit (
      principal in Role::"support",
      action in [Action::"order_status", Action::"refund"],
      resource
    );

    @id("small-refunds")
    @reason("A refund may be 100 at most")
    forbid (
      principal,
      action == Action::"refund",
      resource
    )
    when { context.input.amount > 100 };
