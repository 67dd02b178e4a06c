# Generated from the types in crds/src by `BAXOS_REGENERATE=1 cargo test -p baxos-crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: baxosexperiments.baxos.dev
spec:
  group: baxos.dev
  names:
    categories:
    - baxos
    kind: BaxosExperiment
    plural: baxosexperiments
    shortNames:
    - bxe
    singular: baxosexperiment
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.headline.throughput
      name: Throughput
      type: string
    - jsonPath: .status.headline.p50
      name: P50
      type: string
    - jsonPath: .status.headline.p99
      name: P99
      type: string
    - jsonPath: .status.headline.withinOneSecond
      name: Within-1s
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A workload, attacks on a timeline, and expectations
        properties:
          spec:
            description: Runs a workload against a cluster, attacks it meanwhile, and judges the outcome.
            properties:
              attacks:
                description: Up to 16 attacks of up to 256 pulses, each with its start.
                items:
                  description: An attack that starts some time into the workload.
                  properties:
                    allowMajority:
                      default: false
                      description: Go ahead even if the replicas left alone are not a majority.
                      type: boolean
                    at:
                      default: 0s
                      description: Counted from the start of the workload.
                      maxLength: 32
                      pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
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
                  - target
                  type: object
                maxItems: 16
                type: array
              cluster:
                description: A BaxosCluster in the same namespace, with `experiments.enabled`.
                maxLength: 253
                minLength: 1
                type: string
              expect:
                description: >-
                  The experiment passes if all of these (16 at most) hold, every attack took
                  effect, and the replicas end in the same state.
                items:
                  description: Limits on some of the requests. Give one or more; each must hold.
                  properties:
                    answered:
                      description: At least `percent` of the requests are answered `within` this time.
                      properties:
                        percent:
                          description: The least share of requests.
                          format: double
                          maximum: 100.0
                          minimum: 0.0
                          type: number
                        within:
                          default: 1s
                          description: How soon an answer must come.
                          maxLength: 32
                          pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                          type: string
                      required:
                      - percent
                      type: object
                    clients:
                      default: All
                      description: "Whose requests count: All, those whose own replica was a victim (Victims), or the rest (Others)."
                      enum:
                      - All
                      - Victims
                      - Others
                      type: string
                    during:
                      default: Run
                      description: "Which part of the run counts: the whole Run, or from the start of the first Attack to the end of the last."
                      enum:
                      - Run
                      - Attack
                      type: string
                    p50:
                      description: The median latency is this at most.
                      maxLength: 32
                      pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                      type: string
                    p99:
                      description: The 99th percentile of latency is this at most.
                      maxLength: 32
                      pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                      type: string
                    throughput:
                      description: At least this many requests a second are answered.
                      format: int64
                      minimum: 0.0
                      type: integer
                  type: object
                maxItems: 16
                type: array
              workload:
                description: >-
                  Open-loop load from one client in each region. Give exactly one of `echo`, `kv`
                  and `redis`.
                properties:
                  duration:
                    default: 1m
                    description: From 1s to 10m.
                    maxLength: 32
                    pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                    type: string
                  echo:
                    description: The paper's micro-benchmark, for the `echo` state machine.
                    properties:
                      requestSize:
                        default: 8
                        description: In bytes, 1Mi at most.
                        format: int64
                        minimum: 0.0
                        type: integer
                      responseSize:
                        default: 8
                        description: In bytes, 1Mi at most.
                        format: int64
                        minimum: 0.0
                        type: integer
                      serviceTime:
                        default: 0s
                        description: How long each replica works on each request, 100ms at most.
                        maxLength: 32
                        pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                        type: string
                      streaming:
                        default: false
                        description: Send all requests on one stream, not as a call each.
                        type: boolean
                    type: object
                  kv:
                    description: Puts and linearizable gets of evenly drawn keys, for the `kv` state machine.
                    properties:
                      keys:
                        default: 1000
                        description: How many keys, from 1 to 1000000.
                        format: int64
                        minimum: 1.0
                        type: integer
                      readPercent:
                        default: 0
                        description: The share of gets.
                        format: int64
                        maximum: 100.0
                        minimum: 0.0
                        type: integer
                      valueSize:
                        default: 256
                        description: In bytes, 1Mi at most.
                        format: int64
                        minimum: 0.0
                        type: integer
                    type: object
                  rate:
                    description: Requests a second from each client, with Poisson arrivals.
                    format: int64
                    maximum: 1000000.0
                    minimum: 1.0
                    type: integer
                  redis:
                    description: "YCSB's workload A, for the `redis` state machine: half reads and half updates of 1 kB records with Zipfian keys."
                    properties:
                      keys:
                        default: 1000
                        description: How many records, from 1 to 1000000.
                        format: int64
                        minimum: 1.0
                        type: integer
                    type: object
                  timeout:
                    default: 8s
                    description: >-
                      A request without an answer this long after it was due has failed. From 1ms to
                      1m.
                    maxLength: 32
                    pattern: ^([0-9]{1,12}us|[0-9]{1,9}(\.[0-9]{1,3})?(ms|s|m|h))+$
                    type: string
                required:
                - rate
                type: object
                x-kubernetes-validations:
                - message: give exactly one of echo, kv and redis
                  rule: "[has(self.echo), has(self.kv), has(self.redis)].exists_one(given, given)"
            required:
            - cluster
            - workload
            type: object
            x-kubernetes-validations:
            - message: "an experiment cannot be changed: delete it and apply another"
              rule: self == oldSelf
          status:
            description: How far the experiment has come, and what it found.
            properties:
              checks:
                description: Each check in words, with what was measured.
                items:
                  type: string
                type: array
              conditions:
                description: "`Finished` and `Passed`."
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
              headline:
                description: All clients over the whole run.
                properties:
                  p50:
                    description: The median latency.
                    type: string
                  p99:
                    description: The 99th percentile of latency.
                    type: string
                  throughput:
                    description: Answers a second.
                    type: string
                  withinOneSecond:
                    description: The share of requests answered within a second.
                    type: string
                required:
                - p50
                - p99
                - throughput
                - withinOneSecond
                type: object
              message:
                description: What the experiment waits for, or why it failed.
                type: string
              phase:
                default: Pending
                description: Pending, Running, Checking, then Passed or Failed.
                enum:
                - Pending
                - Running
                - Checking
                - Passed
                - Failed
                type: string
              result:
                description: The ConfigMap that holds the full result for `baxos report`.
                type: string
              startedAt:
                description: When the workload starts.
                format: date-time
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
