AWSTemplateFormatVersion: "2010-09-09"
Description: >-
  The role that appeals assumes to put grants in place in IAM Identity Center. Deploy it in the account that
  administers Identity Center. It has none of the IAM rights that an assignment in the management account takes.

Parameters:
  FunctionRoleArn:
    Type: String
    AllowedPattern: '^arn:[a-z-]+:iam::\d{12}:role/.+$'
    Description: The output of the same name of the appeals stack
  InstanceArn:
    Type: String
    AllowedPattern: '^arn:[a-z-]+:sso:::instance/[a-zA-Z0-9.-]+$'
  IdentityStoreArn:
    Type: String
    AllowedPattern: '^arn:[a-z-]+:identitystore::\d{12}:identitystore/[a-z0-9-]+$'
    Description: Such as arn:aws:identitystore::111122223333:identitystore/d-0123456789, with the id of the account that owns the instance
  AccountIds:
    Type: CommaDelimitedList
    AllowedPattern: '^(\d{12}|\*)?$'
    Default: ""
    Description: The accounts that grants may be given on, or * for all but the management account. A list can hold about 240
  ManagementAccountId:
    Type: String
    AllowedPattern: '^\d{12}$'
    Description: Refused even if AccountIds names it or is *
  PermissionSetArns:
    Type: CommaDelimitedList
    AllowedPattern: '^(arn:[a-z-]+:sso:::permissionSet/[a-zA-Z0-9.-]+/ps-[a-zA-Z0-9.-]+)?$'
    Default: ""
    Description: The permission sets that may be assigned
  GroupIds:
    Type: CommaDelimitedList
    AllowedPattern: '^[a-fA-F0-9-]*$'
    Default: ""
    Description: The groups whose members may change. Name none that a directory syncs, or that has access to the management account
  KmsKeyArn:
    Type: String
    AllowedPattern: '^(arn:[a-z-]+:kms:[a-z0-9-]+:\d{12}:key/[a-z0-9-]+)?$'
    Default: ""
    Description: Only if the instance is encrypted with a key of your own

Conditions:
  HasKey: !Not [!Equals [!Ref KmsKeyArn, ""]]
  Assigns: !And
    - !Not [!Equals [!Join ["", !Ref AccountIds], ""]]
    - !Not [!Equals [!Join ["", !Ref PermissionSetArns], ""]]
  HasGroups: !Not [!Equals [!Join ["", !Ref GroupIds], ""]]

Resources:
  Role:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - { Effect: Allow, Principal: { AWS: !Ref FunctionRoleArn }, Action: "sts:AssumeRole" }
      Policies:
        - PolicyName: appeals
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # These take no resource.
              - Sid: Find
                Effect: Allow
                Action:
                  - organizations:ListAccounts
                  - sso:ListInstances
                Resource: "*"
              # Discovery stores each account's tags and organizational unit.
              - Sid: DescribeAccounts
                Effect: Allow
                Action:
                  - organizations:ListParents
                  - organizations:ListTagsForResource
                Resource: "*"
              # A set is found by its name, so all of them may be described.
              - Sid: ReadTheInstance
                Effect: Allow
                Action:
                  - sso:DescribeAccountAssignmentCreationStatus
                  - sso:DescribeAccountAssignmentDeletionStatus
                  - sso:DescribePermissionSet
                  - sso:ListAccountAssignments
                  - sso:ListAccountsForProvisionedPermissionSet
                  - sso:ListPermissionSets
                  - sso:ListPermissionSetsProvisionedToAccount
                Resource:
                  - !Ref InstanceArn
                  - !Sub arn:${AWS::Partition}:sso:::account/*
                  - !Sub ["arn:${AWS::Partition}:sso:::permissionSet/${Id}/*", { Id: !Select [1, !Split [/, !Ref InstanceArn]] }]
              - Sid: ReadTheStore
                Effect: Allow
                Action:
                  - identitystore:DescribeGroup
                  - identitystore:DescribeUser
                  - identitystore:GetGroupId
                  - identitystore:GetGroupMembershipId
                  - identitystore:GetUserId
                  - identitystore:ListGroupMemberships
                  - identitystore:ListGroups
                  - identitystore:ListUsers
                Resource:
                  - !Ref IdentityStoreArn
                  - !Sub arn:${AWS::Partition}:identitystore:::group/*
                  - !Sub arn:${AWS::Partition}:identitystore:::membership/*
                  - !Sub arn:${AWS::Partition}:identitystore:::user/*
              # A call must be allowed on the instance, its permission set and its account, all three.
              - !If
                - Assigns
                - Sid: AssignTheseSets
                  Effect: Allow
                  Action:
                    - sso:CreateAccountAssignment
                    - sso:DeleteAccountAssignment
                  Resource: !Split [",", !Join [",", [!Ref InstanceArn, !Join [",", !Ref PermissionSetArns]]]]
                - !Ref AWS::NoValue
              - !If
                - Assigns
                - Sid: AssignInTheseAccounts
                  Effect: Allow
                  Action:
                    - sso:CreateAccountAssignment
                    - sso:DeleteAccountAssignment
                  Resource: !Split [",", !Sub ["arn:*:sso:::account/${Rest}", { Rest: !Join [",arn:*:sso:::account/", !Ref AccountIds] }]]
                - !Ref AWS::NoValue
              - Sid: NeverInTheManagementAccount
                Effect: Deny
                Action:
                  - sso:CreateAccountAssignment
                  - sso:DeleteAccountAssignment
                Resource: !Sub arn:${AWS::Partition}:sso:::account/${ManagementAccountId}
              - !If
                - HasGroups
                - Sid: ChangeMembers
                  Effect: Allow
                  Action:
                    - identitystore:CreateGroupMembership
                    - identitystore:DeleteGroupMembership
                  Resource:
                    - !Ref IdentityStoreArn
                    - !Sub arn:${AWS::Partition}:identitystore:::membership/*
                    - !Sub arn:${AWS::Partition}:identitystore:::user/*
                - !Ref AWS::NoValue
              - !If
                - HasGroups
                - Sid: OfTheseGroups
                  Effect: Allow
                  Action:
                    - identitystore:CreateGroupMembership
                    - identitystore:DeleteGroupMembership
                  Resource: !Split [",", !Sub ["arn:*:identitystore:::group/${Rest}", { Rest: !Join [",arn:*:identitystore:::group/", !Ref GroupIds] }]]
                - !Ref AWS::NoValue
              - !If
                - HasKey
                - Sid: UseTheKeyThroughIdentityCenter
                  Effect: Allow
                  Action:
                    - kms:Decrypt
                    - kms:DescribeKey
                    - kms:Encrypt
                    - kms:GenerateDataKeyWithoutPlaintext
                  Resource: !Ref KmsKeyArn
                  Condition: { StringLike: { "kms:ViaService": ["sso.*.amazonaws.com", "identitystore.*.amazonaws.com"] } }
                - !Ref AWS::NoValue

Outputs:
  RoleArn:
    Description: For the provider's role_arn, and the appeals stack's ProvisioningRoleArns
    Value: !GetAtt Role.Arn
