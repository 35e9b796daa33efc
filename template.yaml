AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: appeals - access requests, approvals and expiring grants

Parameters:
  Admins:
    Type: String
    Default: ""
    AllowedPattern: '^$|^\s*[^\s,;@<>"():]+@[^\s,;@<>"():.]+(\.[^\s,;@<>"():.]+)+([\s,;]+[^\s,;@<>"():]+@[^\s,;@<>"():.]+(\.[^\s,;@<>"():.]+)+)*\s*$'
    ConstraintDescription: must be comma-separated email addresses. In samconfig.toml, a space after a comma cuts the list short
    Description: Comma-separated addresses that may write the catalog
  Readers:
    Type: String
    Default: ""
    AllowedPattern: '^$|^\s*[^\s,;@<>"():]+@[^\s,;@<>"():.]+(\.[^\s,;@<>"():.]+)+([\s,;]+[^\s,;@<>"():]+@[^\s,;@<>"():.]+(\.[^\s,;@<>"():.]+)+)*\s*$'
    ConstraintDescription: must be comma-separated email addresses. In samconfig.toml, a space after a comma cuts the list short
    Description: Addresses that may read everything
  Provisioners:
    Type: String
    Default: ""
    AllowedPattern: '^$|^\s*[^\s,;@<>"():]+@[^\s,;@<>"():.]+(\.[^\s,;@<>"():.]+)+([\s,;]+[^\s,;@<>"():]+@[^\s,;@<>"():.]+(\.[^\s,;@<>"():.]+)+)*\s*$'
    ConstraintDescription: must be comma-separated email addresses. In samconfig.toml, a space after a comma cuts the list short
    Description: Addresses that may check access and report a grant's status
  AuthMode:
    Type: String
    Default: iam
    AllowedValues: [iam, jwt, header]
    Description: How callers are authenticated. With header, anyone can claim any address, so it is only for a sandbox
  JwtIssuer:
    Type: String
    Default: ""
    Description: For jwt, the issuer's URL
  JwtAudience:
    Type: String
    Default: ""
    Description: For jwt, the comma-separated audiences
  EmailClaim:
    Type: String
    Default: email
    Description: The claim of a token that holds the caller's address
  OidcEmailClaim:
    Type: String
    Default: ""
    Description: The claim that holds the address when someone signs in to the page. If empty, EmailClaim
  TrustUnverifiedEmail:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Accept an address that the issuer does not mark as verified. Safe only if users cannot choose their own address
  SignerIdentities:
    Type: String
    Default: ""
    AllowedPattern: '^$|^arn:[a-z-]+:(iam::\d{12}:(role|user)|sts::\d{12}:assumed-role/[^\s*/:]+)/[^\s*:]*[^\s*:,/]=[^\s,;@<>"():=]+@[^\s,;@<>"():=.]+(\.[^\s,;@<>"():=.]+)+(, ?arn:[a-z-]+:(iam::\d{12}:(role|user)|sts::\d{12}:assumed-role/[^\s*/:]+)/[^\s*:]*[^\s*:,/]=[^\s,;@<>"():=]+@[^\s,;@<>"():=.]+(\.[^\s,;@<>"():=.]+)+)*$'
    ConstraintDescription: must be comma-separated pairs of ARN=address, each ARN that of a role or a user
    Description: For iam, the roles and users that may each act as one address only, as ARN=address
  TrustedSigners:
    Type: String
    Default: ""
    AllowedPattern: '^$|^arn:[a-z-]+:(iam::\d{12}:(role|user)|sts::\d{12}:assumed-role/[^\s*/:]+)/[^\s*:]*[^\s*:,/](, ?arn:[a-z-]+:(iam::\d{12}:(role|user)|sts::\d{12}:assumed-role/[^\s*/:]+)/[^\s*:]*[^\s*:,/])*$'
    ConstraintDescription: must be comma-separated ARNs of roles or users
    Description: For iam, the roles and users that may name any caller. If this and SignerIdentities are empty, all that may invoke the API
  OidcIssuer:
    Type: String
    Default: ""
    AllowedPattern: '^$|^https://[^\s?#@]+$'
    Description: The OpenID provider that people sign in to the page with. Without it there is no page
  OidcClientId:
    Type: String
    Default: ""
    Description: The client's secret goes in Secrets Manager, as <stack name>/oidc-client-secret
  AllowedDomains:
    Type: String
    Default: ""
    AllowedPattern: '^$|^[^\s,@.*]+(\.[^\s,@.*]+)+(, ?[^\s,@.*]+(\.[^\s,@.*]+)+)*$'
    ConstraintDescription: must be comma-separated domains, such as example.com
    Description: The domains whose addresses may sign in and, for jwt, call the API
  DomainName:
    Type: String
    Default: ""
    AllowedPattern: '^$|^[a-z0-9-]+(\.[a-z0-9-]+)+$'
    Description: A name of your own for the page and the API, such as access.example.com
  CertificateArn:
    Type: String
    Default: ""
    Description: An ACM certificate for DomainName, in the stack's region
  Slack:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Send notifications in Slack. Needs the secrets <stack name>/slack-token and <stack name>/slack-signing-secret
  SlackChannel:
    Type: String
    Default: ""
    AllowedPattern: '^$|^[CG][A-Z0-9]+$'
    ConstraintDescription: must be a channel's id, such as C0123456789
    Description: A channel that gets a message for each decision and each late removal
  MailFrom:
    Type: String
    Default: ""
    AllowedPattern: '^$|^[^\s,;@<>"():]+@[^\s,;@<>"():.]+(\.[^\s,;@<>"():.]+)+$'
    Description: A sender that SES has verified in this region. Mail goes to anyone whom Slack does not know
  ProvisioningRoleArns:
    Type: String
    Default: ""
    AllowedPattern: '^$|^arn:[a-z-]+:iam::\d{12}:role/[^\s,*]+(,arn:[a-z-]+:iam::\d{12}:role/[^\s,*]+)*$'
    ConstraintDescription: must be comma-separated ARNs of roles
    Description: The roles that the function may assume to provision grants. infra/identity-center-role.yaml makes one
  SecretsKeyArn:
    Type: String
    Default: ""
    AllowedPattern: '^$|^arn:[a-z-]+:kms:[a-z0-9-]+:\d{12}:key/[^\s,*]+$'
    ConstraintDescription: must be the ARN of a KMS key, not of an alias
    Description: The customer managed key that encrypts the stack's secrets, if they do not use aws/secretsmanager
  Architecture:
    Type: String
    Default: x86_64
    AllowedValues: [x86_64, arm64]
    Description: Give the same value to sam build and sam deploy
  MemorySize:
    Type: Number
    Default: 1024
    MinValue: 128
    Description: In MB. The function needs little; Lambda gives CPU in proportion
  ThrottleRate:
    Type: Number
    Default: 2000
    MinValue: 1
    Description: Requests per second
  ThrottleBurst:
    Type: Number
    Default: 1000
    MinValue: 1
  LogRetentionDays:
    Type: Number
    Default: 90
    AllowedValues: [1, 3, 5, 7, 14, 30, 60, 90, 120, 150, 180, 365, 400, 545, 731, 1096, 1827, 2192, 2557, 2922, 3288, 3653]
  Tracing:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: X-Ray traces of the function's starts and invocations
  AlarmTopicArn:
    Type: String
    Default: ""
    Description: An SNS topic that alarms notify
  ExistingTableStreamArn:
    Type: String
    Default: ""
    AllowedPattern: "^(arn:[a-z-]+:dynamodb:[^/]+/[^/]+/stream/.+)?$"
    Description: To run on a restored or retained table, the ARN of its stream. The stack then makes no table

Rules:
  JwtNeedsIssuerAndAudience:
    RuleCondition: !Equals [!Ref AuthMode, jwt]
    Assertions:
      - Assert: !And [!Not [!Equals [!Ref JwtIssuer, ""]], !Not [!Equals [!Ref JwtAudience, ""]]]
        AssertDescription: AuthMode jwt needs JwtIssuer and JwtAudience
  SignInNeedsAllItsParts:
    RuleCondition: !Or [!Not [!Equals [!Ref OidcIssuer, ""]], !Not [!Equals [!Ref OidcClientId, ""]]]
    Assertions:
      - Assert: !And [!Not [!Equals [!Ref OidcIssuer, ""]], !Not [!Equals [!Ref OidcClientId, ""]], !Not [!Equals [!Ref AllowedDomains, ""]]]
        AssertDescription: Sign-in needs OidcIssuer, OidcClientId and AllowedDomains
  DomainNeedsCertificate:
    RuleCondition: !Not [!Equals [!Ref DomainName, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref CertificateArn, ""]]
        AssertDescription: DomainName needs CertificateArn
  ChannelNeedsSlack:
    RuleCondition: !Not [!Equals [!Ref SlackChannel, ""]]
    Assertions:
      - Assert: !Equals [!Ref Slack, "true"]
        AssertDescription: SlackChannel needs Slack=true
  ProvisioningNeedsAuthenticatedCallers:
    RuleCondition: !Not [!Equals [!Ref ProvisioningRoleArns, ""]]
    Assertions:
      - Assert: !Or
          - !Equals [!Ref AuthMode, jwt]
          - !And [!Equals [!Ref AuthMode, iam], !Not [!Equals [!Ref SignerIdentities, ""]]]
          - !And [!Equals [!Ref AuthMode, iam], !Not [!Equals [!Ref TrustedSigners, ""]]]
        AssertDescription: Provisioning needs AuthMode jwt, or iam with SignerIdentities or TrustedSigners

Conditions:
  AssumesRoles: !Not [!Equals [!Ref ProvisioningRoleArns, ""]]
  HasPage: !Not [!Equals [!Ref OidcIssuer, ""]]
  HasDomain: !And [!Not [!Equals [!Ref DomainName, ""]], !Not [!Equals [!Ref CertificateArn, ""]]]
  UsesSlack: !Equals [!Ref Slack, "true"]
  SendsMail: !Not [!Equals [!Ref MailFrom, ""]]
  HasSecretsKey: !Not [!Equals [!Ref SecretsKeyArn, ""]]
  UsesJwt: !Equals [!Ref AuthMode, jwt]
  UsesHeader: !Equals [!Ref AuthMode, header]
  Traces: !Equals [!Ref Tracing, "true"]
  HasAlarmTopic: !Not [!Equals [!Ref AlarmTopicArn, ""]]
  OwnsTable: !Equals [!Ref ExistingTableStreamArn, ""]

Resources:
  Table:
    Type: AWS::DynamoDB::Table
    Condition: OwnsTable
    # If the stack's first creation fails, the table is still empty, and goes with the rollback.
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BillingMode: PAY_PER_REQUEST
      PointInTimeRecoverySpecification: { PointInTimeRecoveryEnabled: true }
      StreamSpecification: { StreamViewType: NEW_AND_OLD_IMAGES }
      TimeToLiveSpecification: { AttributeName: ttl, Enabled: true }
      KeySchema: [{ AttributeName: pk, KeyType: HASH }, { AttributeName: sk, KeyType: RANGE }]
      AttributeDefinitions:
        - { AttributeName: pk, AttributeType: S }
        - { AttributeName: sk, AttributeType: S }
        - { AttributeName: order, AttributeType: S }
        - { AttributeName: due, AttributeType: S }
        - { AttributeName: due_at, AttributeType: S }
        - { AttributeName: list1, AttributeType: S }
        - { AttributeName: list2, AttributeType: S }
        - { AttributeName: list3, AttributeType: S }
        - { AttributeName: list4, AttributeType: S }
        - { AttributeName: list5, AttributeType: S }
        - { AttributeName: list6, AttributeType: S }
      GlobalSecondaryIndexes:
        - IndexName: list1
          KeySchema: [{ AttributeName: list1, KeyType: HASH }, { AttributeName: order, KeyType: RANGE }]
          Projection: { ProjectionType: INCLUDE, NonKeyAttributes: [row, format] }
        - IndexName: list2
          KeySchema: [{ AttributeName: list2, KeyType: HASH }, { AttributeName: order, KeyType: RANGE }]
          Projection: { ProjectionType: INCLUDE, NonKeyAttributes: [row, format] }
        - IndexName: list3
          KeySchema: [{ AttributeName: list3, KeyType: HASH }, { AttributeName: order, KeyType: RANGE }]
          Projection: { ProjectionType: INCLUDE, NonKeyAttributes: [row, format] }
        - IndexName: list4
          KeySchema: [{ AttributeName: list4, KeyType: HASH }, { AttributeName: order, KeyType: RANGE }]
          Projection: { ProjectionType: INCLUDE, NonKeyAttributes: [row, format] }
        - IndexName: list5
          KeySchema: [{ AttributeName: list5, KeyType: HASH }, { AttributeName: order, KeyType: RANGE }]
          Projection: { ProjectionType: INCLUDE, NonKeyAttributes: [row, format] }
        - IndexName: list6
          KeySchema: [{ AttributeName: list6, KeyType: HASH }, { AttributeName: order, KeyType: RANGE }]
          Projection: { ProjectionType: INCLUDE, NonKeyAttributes: [row, format] }
        - IndexName: due
          KeySchema: [{ AttributeName: due, KeyType: HASH }, { AttributeName: due_at, KeyType: RANGE }]
          Projection: { ProjectionType: KEYS_ONLY }

  Function:
    Type: AWS::Serverless::Function
    # A stage that fails to update must do so before new code writes what the old code cannot read.
    DependsOn: ApiStage
    Metadata:
      BuildMethod: rust-cargolambda
      BuildProperties:
        Binary: appeals-lambda
    Properties:
      CodeUri: .
      Handler: bootstrap
      Runtime: provided.al2023
      Architectures: [!Ref Architecture]
      MemorySize: !Ref MemorySize
      # This timeout is for the sweep, the follow-up and the stream. An HTTP request gives up by itself after 12 seconds.
      Timeout: 60
      Role: !GetAtt FunctionRole.Arn
      Tracing: !If [Traces, Active, PassThrough]
      LoggingConfig:
        LogGroup: !Ref FunctionLogs
      Environment:
        Variables:
          APPEALS_TABLE: !If [OwnsTable, !Ref Table, !Select [1, !Split [/, !Sub "${ExistingTableStreamArn}/"]]]
          APPEALS_AUTH: !Ref AuthMode
          APPEALS_EMAIL_CLAIM: !Ref EmailClaim
          APPEALS_OIDC_EMAIL_CLAIM: !Ref OidcEmailClaim
          APPEALS_TRUST_UNVERIFIED_EMAIL: !Ref TrustUnverifiedEmail
          APPEALS_SIGNER_IDENTITIES: !Ref SignerIdentities
          APPEALS_TRUSTED_SIGNERS: !Ref TrustedSigners
          APPEALS_ADMINS: !Ref Admins
          APPEALS_READERS: !Ref Readers
          APPEALS_PROVISIONERS: !Ref Provisioners
          APPEALS_PUBLIC_URL: !If [HasDomain, !Sub "https://${DomainName}", !GetAtt Api.ApiEndpoint]
          APPEALS_OIDC_ISSUER: !Ref OidcIssuer
          APPEALS_OIDC_CLIENT_ID: !Ref OidcClientId
          APPEALS_ALLOWED_DOMAINS: !Ref AllowedDomains
          APPEALS_SLACK: !Ref Slack
          APPEALS_SLACK_CHANNEL: !Ref SlackChannel
          APPEALS_MAIL_FROM: !Ref MailFrom
          APPEALS_EVENT_BUS: !Ref EventBus
          APPEALS_SECRET_PREFIX: !Sub ${AWS::StackName}/

  # The role is written out, because SAM's policy templates cover every stream and log group in the account.
  FunctionRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - { Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: "sts:AssumeRole" }
      Policies:
        - PolicyName: appeals
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # A transaction is authorized by the actions inside it. Only the repair and the upgrade scan.
              - Sid: Table
                Effect: Allow
                Action:
                  - dynamodb:BatchGetItem
                  - dynamodb:ConditionCheckItem
                  - dynamodb:DeleteItem
                  - dynamodb:GetItem
                  - dynamodb:PutItem
                  - dynamodb:Query
                  - dynamodb:Scan
                Resource: !If [OwnsTable, !GetAtt Table.Arn, !Select [0, !Split [/stream/, !Ref ExistingTableStreamArn]]]
              - Sid: Indexes
                Effect: Allow
                Action: dynamodb:Query
                Resource: !Sub
                  - ${TableArn}/index/*
                  - TableArn: !If [OwnsTable, !GetAtt Table.Arn, !Select [0, !Split [/stream/, !Ref ExistingTableStreamArn]]]
              - Sid: Stream
                Effect: Allow
                Action:
                  - dynamodb:DescribeStream
                  - dynamodb:GetRecords
                  - dynamodb:GetShardIterator
                Resource: !If [OwnsTable, !GetAtt Table.StreamArn, !Ref ExistingTableStreamArn]
              # Lambda requires this action, which cannot be limited to a resource.
              - Sid: StreamNames
                Effect: Allow
                Action: dynamodb:ListStreams
                Resource: "*"
              - Sid: Events
                Effect: Allow
                Action: events:PutEvents
                Resource: !GetAtt EventBus.Arn
              - Sid: Failures
                Effect: Allow
                Action: sqs:SendMessage
                Resource: !GetAtt FailureQueue.Arn
              - Sid: Secrets
                Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${AWS::StackName}/*
              - Sid: Logs
                Effect: Allow
                Action:
                  - logs:CreateLogStream
                  - logs:PutLogEvents
                Resource: !GetAtt FunctionLogs.Arn
              - !If
                - AssumesRoles
                - { Sid: Provisioning, Effect: Allow, Action: "sts:AssumeRole", Resource: !Split [",", !Ref ProvisioningRoleArns] }
                - !Ref AWS::NoValue
              - !If
                - HasSecretsKey
                - Sid: SecretsKey
                  Effect: Allow
                  Action: kms:Decrypt
                  Resource: !Ref SecretsKeyArn
                  Condition: { StringEquals: { "kms:ViaService": !Sub "secretsmanager.${AWS::Region}.amazonaws.com" } }
                - !Ref AWS::NoValue
              # The verified identity may be the address or its domain, and may have a default configuration set.
              - !If
                - SendsMail
                - Sid: Mail
                  Effect: Allow
                  Action: ses:SendEmail
                  Resource:
                    - !Sub arn:${AWS::Partition}:ses:${AWS::Region}:${AWS::AccountId}:identity/*
                    - !Sub arn:${AWS::Partition}:ses:${AWS::Region}:${AWS::AccountId}:configuration-set/*
                  Condition: { StringEquals: { "ses:FromAddress": !Ref MailFrom } }
                - !Ref AWS::NoValue
              - !If
                - Traces
                - Sid: Traces
                  Effect: Allow
                  Action:
                    - xray:PutTelemetryRecords
                    - xray:PutTraceSegments
                  Resource: "*"
                - !Ref AWS::NoValue

  FunctionLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  # Plain resources, because AWS::Serverless::HttpApi cannot choose its authorizer by a parameter.
  Api:
    Type: AWS::ApiGatewayV2::Api
    Properties:
      Name: !Ref AWS::StackName
      ProtocolType: HTTP

  ApiAuthorizer:
    Type: AWS::ApiGatewayV2::Authorizer
    Condition: UsesJwt
    Properties:
      ApiId: !Ref Api
      Name: jwt
      AuthorizerType: JWT
      IdentitySource: [$request.header.Authorization]
      JwtConfiguration:
        Issuer: !Ref JwtIssuer
        Audience: !Split [",", !Ref JwtAudience]

  ApiIntegration:
    Type: AWS::ApiGatewayV2::Integration
    Properties:
      ApiId: !Ref Api
      IntegrationType: AWS_PROXY
      IntegrationUri: !GetAtt Function.Arn
      PayloadFormatVersion: "2.0"

  ApiRoute:
    Type: AWS::ApiGatewayV2::Route
    Properties:
      ApiId: !Ref Api
      RouteKey: $default
      Target: !Sub integrations/${ApiIntegration}
      AuthorizationType: !If [UsesJwt, JWT, !If [UsesHeader, NONE, AWS_IAM]]
      # Leaving this out may not detach an authorizer. See "Changing AuthMode" in docs/reference/configuration.md.
      AuthorizerId: !If [UsesJwt, !Ref ApiAuthorizer, !Ref AWS::NoValue]

  # The page's routes and Slack's have no authorizer: the function authenticates those requests itself.
  RootRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasPage
    Properties:
      ApiId: !Ref Api
      RouteKey: GET /
      Target: !Sub integrations/${ApiIntegration}
      AuthorizationType: NONE

  PageRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasPage
    Properties:
      ApiId: !Ref Api
      RouteKey: ANY /ui
      Target: !Sub integrations/${ApiIntegration}
      AuthorizationType: NONE

  PagesRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasPage
    Properties:
      ApiId: !Ref Api
      RouteKey: ANY /ui/{proxy+}
      Target: !Sub integrations/${ApiIntegration}
      AuthorizationType: NONE

  SlackRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: UsesSlack
    Properties:
      ApiId: !Ref Api
      RouteKey: POST /slack/actions
      Target: !Sub integrations/${ApiIntegration}
      AuthorizationType: NONE

  Domain:
    Type: AWS::ApiGatewayV2::DomainName
    Condition: HasDomain
    Properties:
      DomainName: !Ref DomainName
      DomainNameConfigurations:
        - { CertificateArn: !Ref CertificateArn, EndpointType: REGIONAL, SecurityPolicy: TLS_1_2 }

  DomainMapping:
    Type: AWS::ApiGatewayV2::ApiMapping
    Condition: HasDomain
    Properties:
      ApiId: !Ref Api
      DomainName: !Ref Domain
      Stage: !Ref ApiStage

  ApiStage:
    Type: AWS::ApiGatewayV2::Stage
    Properties:
      ApiId: !Ref Api
      StageName: $default
      AutoDeploy: true
      DefaultRouteSettings:
        ThrottlingRateLimit: !Ref ThrottleRate
        ThrottlingBurstLimit: !Ref ThrottleBurst
      AccessLogSettings:
        DestinationArn: !GetAtt GatewayLogs.Arn
        # The gateway escapes nothing here. So the caller's path is left out, and the one value that may hold quotes is last.
        Format: >-
          {"request_id":"$context.requestId","time":"$context.requestTime","ip":"$context.identity.sourceIp",
          "signer":"$context.identity.userArn","method":"$context.httpMethod","status":"$context.status",
          "latency_ms":"$context.responseLatency","error":"$context.error.responseType",
          "integration_error":"$context.integrationErrorMessage"}

  ApiPermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref Function
      Action: lambda:InvokeFunction
      Principal: apigateway.amazonaws.com
      SourceArn: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${Api}/*

  # The name is under /aws/vendedlogs/, because otherwise each stack would add to one account-wide policy of limited size.
  GatewayLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      LogGroupName: !Sub /aws/vendedlogs/${AWS::StackName}/${Api}
      RetentionInDays: !Ref LogRetentionDays

  # Nothing writes here. Removing it would delete the access logs of a stack that was upgraded.
  AccessLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  StreamMapping:
    Type: AWS::Lambda::EventSourceMapping
    Properties:
      FunctionName: !Ref Function
      EventSourceArn: !If [OwnsTable, !GetAtt Table.StreamArn, !Ref ExistingTableStreamArn]
      StartingPosition: TRIM_HORIZON
      BatchSize: 100
      FilterCriteria:
        Filters:
          - Pattern: '{"dynamodb":{"NewImage":{"type":{"S":["appeal","grant","probe","approver_refresh"]}}}}'
          - Pattern: '{"eventName":["MODIFY"],"dynamodb":{"NewImage":{"type":{"S":["resource"]}}}}'
      FunctionResponseTypes: [ReportBatchItemFailures]
      BisectBatchOnFunctionError: true
      MaximumRetryAttempts: 10
      MaximumRecordAgeInSeconds: 21600
      DestinationConfig:
        OnFailure:
          Destination: !GetAtt FailureQueue.Arn

  Sweep:
    Type: AWS::Events::Rule
    Properties:
      ScheduleExpression: rate(1 minute)
      Targets:
        - { Id: sweep, Arn: !GetAtt Function.Arn, Input: '{"task":"sweep"}' }

  SweepPermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref Function
      Action: lambda:InvokeFunction
      Principal: events.amazonaws.com
      SourceArn: !GetAtt Sweep.Arn

  # A sweep that is behind on a shard asks for one more invocation. Only the shard's number passes, so
  # whoever may put events on the bus can ask for nothing else.
  SweepBehind:
    Type: AWS::Events::Rule
    Properties:
      EventBusName: !Ref EventBus
      EventPattern:
        source: [appeals.sweep]
        detail: { shard: [0, 1, 2, 3, 4, 5, 6, 7] }
      Targets:
        - Id: shard
          Arn: !GetAtt Function.Arn
          InputTransformer:
            InputPathsMap: { shard: $.detail.shard }
            InputTemplate: '{"task":"sweep","shard":<shard>}'

  SweepBehindPermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref Function
      Action: lambda:InvokeFunction
      Principal: events.amazonaws.com
      SourceArn: !GetAtt SweepBehind.Arn

  # The stream and the sweep ask for a follow-up to do what should not wait for the next sweep. Nothing of the event
  # passes, and the invocation ends at once unless the table holds the request, so a forged event starts no work.
  FollowUp:
    Type: AWS::Events::Rule
    Properties:
      EventBusName: !Ref EventBus
      EventPattern:
        source: [appeals.sweep]
        detail-type: [sweep.follow_up]
      Targets:
        - { Id: follow-up, Arn: !GetAtt Function.Arn, Input: '{"task":"follow_up"}' }

  FollowUpPermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref Function
      Action: lambda:InvokeFunction
      Principal: events.amazonaws.com
      SourceArn: !GetAtt FollowUp.Arn

  # The next minute's sweep is the retry.
  SweepFailures:
    Type: AWS::Lambda::EventInvokeConfig
    Properties:
      FunctionName: !Ref Function
      Qualifier: $LATEST
      MaximumRetryAttempts: 0
      MaximumEventAgeInSeconds: 300
      DestinationConfig:
        OnFailure:
          Destination: !GetAtt FailureQueue.Arn

  FailureQueue:
    Type: AWS::SQS::Queue
    DeletionPolicy: Delete
    UpdateReplacePolicy: Delete
    Properties:
      MessageRetentionPeriod: 1209600
      SqsManagedSseEnabled: true

  EventBus:
    Type: AWS::Events::EventBus
    Properties:
      Name: !Ref AWS::StackName

  # An HTTP API has no metric of its own for 429.
  ApiThrottleMetric:
    Type: AWS::Logs::MetricFilter
    Properties:
      LogGroupName: !Ref GatewayLogs
      FilterPattern: '{ $.status = "429" }'
      MetricTransformations:
        - { MetricNamespace: !Sub "appeals/${AWS::StackName}", MetricName: ApiThrottles, MetricValue: "1" }

  ServerErrorAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The API answered 5xx. The function log has the cause under the request id.
      Namespace: AWS/ApiGateway
      MetricName: 5xx
      Dimensions: [{ Name: ApiId, Value: !Ref Api }]
      Statistic: Sum
      Period: 60
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  ApiThrottleAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The gateway is throttling requests. Raise ThrottleRate.
      Namespace: !Sub appeals/${AWS::StackName}
      MetricName: ApiThrottles
      Statistic: Sum
      Period: 60
      EvaluationPeriods: 3
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  FunctionThrottleAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The account's Lambda concurrency is used up.
      Namespace: AWS/Lambda
      MetricName: Throttles
      Dimensions: [{ Name: FunctionName, Value: !Ref Function }]
      Statistic: Sum
      Period: 60
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  TableThrottleAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: DynamoDB is throttling transactions, for the table or one of its indexes.
      Namespace: AWS/DynamoDB
      MetricName: ThrottledRequests
      Dimensions:
        - { Name: TableName, Value: !If [OwnsTable, !Ref Table, !Select [1, !Split [/, !Sub "${ExistingTableStreamArn}/"]]] }
        - { Name: Operation, Value: TransactWriteItems }
      Statistic: Sum
      Period: 60
      EvaluationPeriods: 3
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  TableReadThrottleAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: DynamoDB is throttling reads of the table.
      Namespace: AWS/DynamoDB
      MetricName: ReadThrottleEvents
      Dimensions:
        - { Name: TableName, Value: !If [OwnsTable, !Ref Table, !Select [1, !Split [/, !Sub "${ExistingTableStreamArn}/"]]] }
      Statistic: Sum
      Period: 60
      EvaluationPeriods: 3
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  # ReadThrottleEvents by table leaves out the indexes.
  QueryThrottleAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: DynamoDB is throttling lists or the sweep, on one of the indexes.
      Namespace: AWS/DynamoDB
      MetricName: ThrottledRequests
      Dimensions:
        - { Name: TableName, Value: !If [OwnsTable, !Ref Table, !Select [1, !Split [/, !Sub "${ExistingTableStreamArn}/"]]] }
        - { Name: Operation, Value: Query }
      Statistic: Sum
      Period: 60
      EvaluationPeriods: 3
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  StreamLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Inboxes and events are more than a minute behind.
      Namespace: AWS/Lambda
      MetricName: IteratorAge
      Dimensions: [{ Name: FunctionName, Value: !Ref Function }]
      Statistic: Maximum
      Period: 60
      EvaluationPeriods: 3
      ComparisonOperator: GreaterThanThreshold
      Threshold: 60000
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  LateRemovalMetric:
    Type: AWS::Logs::MetricFilter
    Properties:
      LogGroupName: !Ref FunctionLogs
      FilterPattern: '{ $.alarm = "late_removal" }'
      MetricTransformations:
        - { MetricNamespace: !Sub "appeals/${AWS::StackName}", MetricName: LateRemovals, MetricValue: "1" }

  LateRemovalAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A grant ended over 15 minutes ago, and its access is not known to be gone. Run appeals provisioning status.
      Namespace: !Sub appeals/${AWS::StackName}
      MetricName: LateRemovals
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  GroupSyncMetric:
    Type: AWS::Logs::MetricFilter
    Properties:
      LogGroupName: !Ref FunctionLogs
      FilterPattern: '{ $.alarm = "group_sync" }'
      MetricTransformations:
        - { MetricNamespace: !Sub "appeals/${AWS::StackName}", MetricName: GroupSyncFailures, MetricValue: "1" }

  # Each run logs its failures, but a run with slow groups can last 20 minutes, so failures can be 40 minutes apart.
  GroupSyncAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A group could not be read from its source, or disabled users were not offboarded. Run appeals doctor.
      Namespace: !Sub appeals/${AWS::StackName}
      MetricName: GroupSyncFailures
      Statistic: Sum
      Period: 900
      EvaluationPeriods: 3
      DatapointsToAlarm: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  SweepMetric:
    Type: AWS::Logs::MetricFilter
    Properties:
      LogGroupName: !Ref FunctionLogs
      FilterPattern: '{ $.heartbeat = "sweep" }'
      MetricTransformations:
        - { MetricNamespace: !Sub "appeals/${AWS::StackName}", MetricName: Sweeps, MetricValue: "1" }

  # The sweep is what reports a late removal, so LateRemovalAlarm is silent when the sweep itself stops.
  SweepStoppedAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: No sweep has run for ten minutes, so the access of expired grants is not being removed. Run appeals doctor.
      Namespace: !Sub appeals/${AWS::StackName}
      MetricName: Sweeps
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 2
      ComparisonOperator: LessThanThreshold
      Threshold: 1
      TreatMissingData: breaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  MessagesMetric:
    Type: AWS::Logs::MetricFilter
    Properties:
      LogGroupName: !Ref FunctionLogs
      FilterPattern: '{ $.alarm = "messages" }'
      MetricTransformations:
        - { MetricNamespace: !Sub "appeals/${AWS::StackName}", MetricName: MessageFailures, MetricValue: "1" }

  MessagesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Slack or SES is misconfigured, or a message could not be delivered. Run appeals notify test.
      Namespace: !Sub appeals/${AWS::StackName}
      MetricName: MessageFailures
      Statistic: Sum
      Period: 900
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

  FailureQueueAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A stream batch or a sweep failed. See Repair in docs/guides/operations.md.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt FailureQueue.QueueName }]
      Statistic: Maximum
      Period: 60
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], []]

Outputs:
  ApiUrl:
    Value: !GetAtt Api.ApiEndpoint
  ApiId:
    Value: !Ref Api
  PageUrl:
    Condition: HasPage
    Value: !If [HasDomain, !Sub "https://${DomainName}/ui", !Sub "${Api.ApiEndpoint}/ui"]
  RedirectUri:
    Condition: HasPage
    Description: Register this with the OpenID provider
    Value: !If [HasDomain, !Sub "https://${DomainName}/ui/callback", !Sub "${Api.ApiEndpoint}/ui/callback"]
  SlackRequestUrl:
    Condition: UsesSlack
    Description: For the Slack app's manifest
    Value: !Sub ${Api.ApiEndpoint}/slack/actions
  DomainTarget:
    Condition: HasDomain
    Description: Point DomainName at this, by a CNAME or an alias record
    Value: !GetAtt Domain.RegionalDomainName
  ApiInvokeArn:
    Description: For AuthMode iam, the resource on which to allow execute-api:Invoke
    Value: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${Api}/*
  RightsInForce:
    Description: Printed by each deployment, because a parameter that is left out keeps its last value
    Value: !Sub AuthMode=${AuthMode} Admins=${Admins} Readers=${Readers} Provisioners=${Provisioners} SignerIdentities=${SignerIdentities} TrustedSigners=${TrustedSigners} AllowedDomains=${AllowedDomains} ProvisioningRoleArns=${ProvisioningRoleArns}
  FunctionName:
    Value: !Ref Function
  FunctionRoleArn:
    Description: The function's role, which a provisioning target must trust
    Value: !GetAtt FunctionRole.Arn
  FunctionLogGroup:
    Value: !Ref FunctionLogs
  TableName:
    Value: !If [OwnsTable, !Ref Table, !Select [1, !Split [/, !Sub "${ExistingTableStreamArn}/"]]]
  EventBusName:
    Value: !Ref EventBus
  FailureQueueUrl:
    Value: !Ref FailureQueue
