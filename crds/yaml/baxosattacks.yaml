# Generated from the types in crds/src by `BAXOS_REGENERATE=1 cargo test -p baxos-crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: baxosattacks.baxos.dev
spec:
  group: baxos.dev
  names:
    categories:
    - baxos
    kind: BaxosAttack
    plural: baxosattacks
    shortNames:
    - bxa
    singular: baxosattack
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.victims
      name: Victims
      type: string
    - jsonPath: .status.backend
      name: Backend
      type: string
    - jsonPath: .status.measured.addedDelay
      name: Measured
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A fault that acts on some replicas for a limited time
        properties:
          spec:
            description: A fault that acts on some replicas of a cluster for a limited time.
            properties:
              allowMajority:
                default: false
                description: Go ahead even if the replicas left alone are not a majority.
                type: boolean
              cluster:
                description: A BaxosCluster in the same namespace, with `experiments.enabled`.
                maxLength: 253
                minLength: 1
                type: string
              crash:
                additionalProperties: false
                description: >-
                  Kills the victims, and keeps them down until the attack or the pulse ends.
                  Their disks are kept.
                type: object
              delay:
                description: Holds back the packets between a victim and the other replicas.
                properties:
                  direction:
                    default: Egress
                    description: The packets that a victim sends (Egress), receives (Ingress), or Both.
                    enum:
                    - Egress
                    - Ingress
                    - Both
                    type: string
                  jitter:
                    default: 0s
                    description: >-
                      Each packet's delay is drawn evenly from `latency` plus or minus this, so
                      packets may overtake. At most `latency`, and 2s.
                    maxLength: 32
                    pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                    type: string
                  latency:
                    description: From 1ms to 60s.
                    maxLength: 32
                    pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                    type: string
                required:
                - latency
                type: object
              duration:
                default: 30s
                description: How long the attack lasts, from 500ms to 24h.
                maxLength: 32
                pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                type: string
              loss:
                description: Drops packets between a victim and the other replicas at random.
                properties:
                  direction:
                    default: Egress
                    description: The packets that a victim sends (Egress), receives (Ingress), or Both.
                    enum:
                    - Egress
                    - Ingress
                    - Both
                    type: string
                  percent:
                    description: "The share of packets dropped: above 0, and 100 at most."
                    format: double
                    maximum: 100.0
                    minimum: 0.0
                    type: number
                required:
                - percent
                type: object
              partition:
                description: >-
                  Cuts the victims off from the other replicas, or only from those named here.
                  Victims still reach each other.
                properties:
                  direction:
                    default: Both
                    description: The packets that a victim sends (Egress), receives (Ingress), or Both.
                    enum:
                    - Egress
                    - Ingress
                    - Both
                    type: string
                  pods:
                    description: Cut only the links to these pods.
                    items:
                      type: string
                    type: array
                  regions:
                    description: Cut only the links to these regions.
                    items:
                      type: string
                    type: array
                type: object
              pulse:
                description: Turns the fault on and off. The target is chosen again for each pulse.
                properties:
                  active:
                    description: How long the fault acts, from 500ms to 24h.
                    maxLength: 32
                    pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                    type: string
                  idle:
                    description: The pause before the next pulse, 24h at most.
                    maxLength: 32
                    pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                    type: string
                required:
                - active
                - idle
                type: object
              target:
                description: Which replicas are the victims. Give exactly one field.
                properties:
                  pods:
                    description: The replicas with these pod names.
                    items:
                      type: string
                    type: array
                  proposer:
                    description: The replica whose try won most recently.
                    properties:
                      count:
                        description: "How many victims in all: the proposer, then the replicas that follow it by name. One if left out."
                        format: int64
                        maximum: 9.0
                        minimum: 1.0
                        type: integer
                    type: object
                  random:
                    description: Replicas drawn at random.
                    properties:
                      count:
                        description: How many; the largest minority if left out.
                        format: int64
                        maximum: 9.0
                        minimum: 1.0
                        type: integer
                      seed:
                        default: 0
                        description: The same seed draws the same victims from the same replicas.
                        format: int64
                        maximum: 4294967295.0
                        minimum: 0.0
                        type: integer
                    type: object
                  regions:
                    description: Every replica in these regions.
                    items:
                      type: string
                    type: array
                  selector:
                    description: The cluster's replicas whose pods have these labels.
                    properties:
                      matchExpressions:
                        description: >-
                          matchExpressions is a list of label selector requirements. The requirements are
                          ANDed.
                        items:
                          description: >-
                            A label selector requirement is a selector that contains values, a key, and an
                            operator that relates the key and values.
                          properties:
                            key:
                              description: key is the label key that the selector applies to.
                              type: string
                            operator:
                              description: >-
                                operator represents a key's relationship to a set of values. Valid operators
                                are In, NotIn, Exists and DoesNotExist.
                              type: string
                            values:
                              description: >-
                                values is an array of string values. If the operator is In or NotIn, the values
                                array must be non-empty. If the operator is Exists or DoesNotExist, the values
                                array must be empty. This array is replaced during a strategic merge patch.
                              items:
                                type: string
                              type: array
                          required:
                          - key
                          - operator
                          type: object
                        type: array
                      matchLabels:
                        additionalProperties:
                          type: string
                        description: >-
                          matchLabels is a map of {key,value} pairs. A single {key,value} in the
                          matchLabels map is equivalent to an element of matchExpressions, whose key field is
                          "key", the operator is "In", and the values array contains only "value". The
                          requirements are ANDed.
                        type: object
                    type: object
                type: object
                x-kubernetes-validations:
                - message: give exactly one of pods, regions, selector, random and proposer
                  rule: "[has(self.pods), has(self.regions), has(self.selector), has(self.random), has(self.proposer)].exists_one(given, given)"
            required:
            - cluster
            - target
            type: object
            x-kubernetes-validations:
            - message: "an attack cannot be changed: delete it and apply another"
              rule: self == oldSelf
            - message: give exactly one of delay, loss, partition and crash
              rule: "[has(self.delay), has(self.loss), has(self.partition), has(self.crash)].exists_one(given, given)"
          status:
            description: What the attack has done.
            properties:
              backend:
                description: "What holds the packets: `netem`, `userspace` on a kernel without it, or both."
                type: string
              conditions:
                description: "`Injected` and `Recovered`."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed. If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              endsAt:
                description: When the attack ends.
                format: date-time
                type: string
              measured:
                description: What probes saw on the attacked links while the fault acted.
                properties:
                  addedDelay:
                    description: How much longer the median round trip took than before the attack.
                    maxLength: 32
                    pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                    type: string
                  lossPercent:
                    description: The share of probes that were never answered.
                    format: int64
                    maximum: 100.0
                    minimum: 0.0
                    type: integer
                  probes:
                    description: How many probes that share rests on.
                    format: int64
                    minimum: 0.0
                    type: integer
                required:
                - lossPercent
                - probes
                type: object
              phase:
                default: Pending
                description: >-
                  Pending, Running, then Completed if the fault took effect, Failed if it never
                  did, or Refused.
                enum:
                - Pending
                - Running
                - Completed
                - Failed
                - Refused
                type: string
              pulses:
                description: The latest 256 pulses. An attack without `pulse` has one.
                items:
                  description: One pulse as it happened.
                  properties:
                    from:
                      description: When the pulse began.
                      format: date-time
                      type: string
                    index:
                      description: Counted from 0.
                      format: int64
                      minimum: 0.0
                      type: integer
                    injected:
                      default: false
                      description: Every shaper involved has confirmed the fault.
                      type: boolean
                    until:
                      description: When the pulse ends.
                      format: date-time
                      type: string
                    victims:
                      description: The pods that it hit.
                      items:
                        type: string
                      type: array
                  required:
                  - from
                  - index
                  - until
                  - victims
                  type: object
                type: array
              startedAt:
                description: When the first pulse began.
                format: date-time
                type: string
              victims:
                description: The victims of the latest pulse.
                items:
                  type: string
                type: array
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
